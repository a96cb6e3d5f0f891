"""Seeded sparse problems, small enough to judge but treated as large ones.

They are solved by the subspace method: with SuperLU's factorisation, with one in panels, or on
compiled strips with the filter for a cluster around zero. X's methods use the sparse factorisation
too.
"""

from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, fields
from unittest import mock

import numpy as np
import scipy.sparse as sp

import lowrank_sdls as sdls
from lowrank_sdls._engines.matrix_free import cluster, count, lifts
from lowrank_sdls._inputs.matrices import matrix
from lowrank_sdls._operators import explicit, strips
from lowrank_sdls._spectrum import check, inertia, ritz
from lowrank_sdls._support import fill

from .general import LOW_RANK, Case, random_case
from .mixed import mixed_case


@contextmanager
def treated_as_large(way):
    limits = {(lifts, "FORMABLE"): 0, (check, "FORMABLE"): 0, (count, "FORMABLE"): 0}
    limits |= {(check, "_CHOLESKY_STEPS"): np.inf}
    limits |= {(cluster, "_WORTH_SAMPLING"): 0, (ritz, "_FEW_STEPS"): 8}
    if way == "strips":
        limits |= {(strips, "_WORTH_COMPILING"): 0, (strips, "_WORTH_A_STRIP"): 0}
        limits |= {(explicit, "_IN_PANELS"): 1e-9}
    else:
        limits |= {(inertia, "FORMABLE"): 0}
    if way == "panels":
        limits |= {(explicit, "_FREE"): 0, (fill, "_PANEL"): 7}
    with ExitStack() as stack:
        for (module, name), value in limits.items():
            stack.enter_context(mock.patch.object(module, name, value))
        yield


@dataclass
class SparseCase(Case):
    way: str = "strips"

    def solve(self, **overrides):
        with treated_as_large(self.way):
            result = super().solve(**overrides)
        largest = 0 if result.X._operator.is_sparse else matrix.DECOMPOSABLE
        with (
            treated_as_large(self.way),
            mock.patch.object(matrix, "DECOMPOSABLE", largest),
            suppress(np.linalg.LinAlgError),
        ):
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
    case.way = case.twin.notes["way"] = str(rng.choice(["strips", "superlu", "panels"]))
    return case
