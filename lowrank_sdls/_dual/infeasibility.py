"""Proving that no PSD matrix meets the constraints.

A ray d with A*(d) ⪰ 0 and σ(d) < 0 is such a proof (Farkas): any feasible X would give
0 ≤ ⟨A*(d), X⟩ ≤ σ(d) < 0. When one exists the dual is unbounded, and the multipliers run off
along it. Their steps are only nearly rays, so each is cleaned before it is tested, sparsest
version first; what remains of it names the constraints at fault.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from .._support.types import EPS, Array
from .constraints import ConstraintMap
from .problem import Point, Problem

IMPLAUSIBLE_SIZE = 1e10  # a feasible X this many times the size of the data counts as none


class Infeasible(Exception):
    def __init__(self, ray: Array) -> None:
        super().__init__()
        self.ray = ray


def look_for_ray(problem: Problem, earlier: Array, point: Point) -> None:
    """Raise `Infeasible` if the move from `earlier`, or the gradient, leads to a proof.

    So may the cone's own multiplier X − G + A*y, which is PSD, as far as the A_i span it.
    """
    of_cone = point.y + point.values - problem.initial
    for direction in (point.y - earlier, problem.box.ascent(point.y, point.values), of_cone):
        if (ray := ray_near(problem, direction, point.values)) is not None:
            raise Infeasible(ray)


def ray_near(problem: Problem, direction: Array, values: Array) -> Array | None:
    """A proof close to this direction, if there is one. `values` are those of some PSD X."""
    for ray in cleaned(problem, problem.box.hard.admissible(direction)):
        # ⟨A*(d), X⟩ is not negative for that X, which dismisses most rays at once.
        if ray @ values >= problem.box.support(ray) / 2 and proves(problem, ray):
            return ray
    return None


def cleaned(problem: Problem, direction: Array) -> Iterator[Array]:
    box, signs = problem.box.hard, problem.A.signs()
    # The multiplier of a bounded variance adds a PSD matrix, which can cover a small negative part.
    on_variances = box.admissible(signs)
    largest, tried = np.abs(direction).max(initial=0.0), 0
    for level in (0.1, 1e-3, 1e-6, 0.0):
        support = np.abs(direction) > level * largest
        if support.sum() == tried:
            continue
        tried = support.sum()
        ray = np.where(support, direction / largest, 0.0)
        margin = -box.support(ray)
        if margin <= 0:
            continue
        yield ray
        if 1 < tried <= 100:
            yield box.admissible(_nearest_dependence(problem.A, ray))
        for active in (
            (on_variances * support, on_variances) if level == 0 else (on_variances * support,)
        ):
            if (cost := box.support(active)) > 0:
                yield ray + active * (0.7 * margin / cost)


def _nearest_dependence(A: ConstraintMap, ray: Array) -> Array:
    """The nearest combination, on the same constraints, in which the A_i cancel."""
    support = np.flatnonzero(ray)
    few = A.take(support)
    values, vectors = np.linalg.eigh([few.gram(unit) for unit in np.eye(support.size)])
    null = vectors[:, values < 1e-13]
    out = np.zeros_like(ray)
    out[support] = null @ (null.T @ ray[support])
    return out


def proves(problem: Problem, ray: Array) -> bool:
    size = np.abs(ray).sum()
    bounds = np.abs(problem.box.active(ray))
    margin = -problem.box.support(ray)
    if margin <= 1e3 * EPS * (np.abs(ray) @ bounds):
        return False
    support = np.flatnonzero(ray)
    A, scale = problem.A.take(support), max(problem.norm, bounds.max())
    if problem.sizes is not None:  # a dip along a large variable weighs that much more
        A = A.congruent(sp.diags_array(np.sqrt(problem.sizes / problem.sizes.max())))
        size = np.abs(ray[support]) @ A.norms()
    dip = -A.least_eigenvalue(ray[support])
    rounding = dip <= 32 * EPS * size and dip * scale < margin
    return bool(rounding or dip * IMPLAUSIBLE_SIZE * scale < margin)
