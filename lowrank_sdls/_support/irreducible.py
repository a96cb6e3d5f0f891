"""Cutting a set that has some fault down to one in which every member is needed for it."""

from collections.abc import Callable

import numpy as np

from .deadline import checkpoint
from .types import Array

_MOST_TESTS = 80  # enough for about twenty members that are needed, among any number that are not


def irreducible(members: Array, faulty_part: Callable[[Array], Array | None]) -> Array:
    """A deletion filter, which drops runs of members and halves a run that cannot be dropped.

    `members` has the likeliest to be innocent first. `faulty_part` returns a part of what it is
    given that still has the fault, or None. The result is faulty even if the tests run out.
    """
    needed, run = 0, max(members.size // 2, 1)
    for _ in range(_MOST_TESTS):
        if needed >= members.size or members.size < 2:
            break
        checkpoint()
        run = min(run, members.size - needed, members.size - 1)
        if (part := faulty_part(np.delete(members, slice(needed, needed + run)))) is not None:
            is_kept = np.isin(members, part)
            members, needed = members[is_kept], int(is_kept[:needed].sum())
        elif run > 1:
            run //= 2
        else:
            needed += 1
    return members
