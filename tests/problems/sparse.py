"""Seeded sparse problems, small enough to judge but treated as large ones.

They are solved by the subspace method: half with a sparse factorisation, and half on compiled
strips with the filter for a cluster around zero. X's methods use the sparse factorisation too.
"""

from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, fields
from unittest import mock

import numpy as np
import scipy.sparse as sp

import lowrank_sdls as sdls
from lowrank_sdls._matrices import matrix
from lowrank_sdls._operators import strips
from lowrank_sdls._solvers.matrix_free import lifts
from lowrank_sdls._spectrum import certify

from .general import LOW_RANK, Case, random_case
from .mixed import mixed_case


@contextmanager
def treated_as_large(by_factorising):
    limits = [(lifts, "FORMABLE")]
    if by_factorising:
        limits += [(certify, "FORMABLE")]
    else:
        limits += [(strips, "_WORTH_COMPILING"), (strips, "_WORTH_A_STRIP")]
    with ExitStack() as stack:
        for module, name in limits:
            stack.enter_context(mock.patch.object(module, name, 0))
        yield


@dataclass
class SparseCase(Case):
    by_factorising: bool = False

    def solve(self, **overrides):
        with treated_as_large(self.by_factorising):
            result = super().solve(**overrides)
        largest = 0 if result.X._operator.is_sparse else matrix.DECOMPOSABLE
        with mock.patch.object(matrix, "DECOMPOSABLE", largest), suppress(np.linalg.LinAlgError):
            if result.X._decomposition is None:  # the judge of the methods expects exact ones
                del result.X._decomposition
        return result


def sparse_case(seed):
    rng = np.random.default_rng([seed, 4])
    if seed % 4 == 3:
        case = mixed_case(seed, forms=("sparse", "blocks"))
    else:
        kinds = None if rng.random() < 0.3 else rng.choice(LOW_RANK, rng.integers(3))
        n, form = int(rng.choice([12, 40, 90, 160])), rng.choice(["sparse", "sparse", "blocks"])
        case = random_case(seed, n=n if kinds is not None else min(n, 40), form=form, kinds=kinds)
        G = case.twin.G
        if rng.random() < 0.3:  # the same matrix, as a factor and a sparse part
            typical = np.median(np.abs(np.diag(G)))
            loading = np.sqrt(np.diag(G).clip(0) / 4) * (rng.random(len(G)) < 0.2)
            if np.diag(G).min() >= 0 and typical:
                case.G = sdls.FactorModel(loading, sp.csr_array(G - np.outer(loading, loading)))
    case.options["method"] = "subspace"
    case = SparseCase(*(getattr(case, field.name) for field in fields(case)))
    case.by_factorising = case.twin.notes["factorising"] = bool(rng.integers(2))
    return case
