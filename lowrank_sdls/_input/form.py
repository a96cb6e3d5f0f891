"""The form that X is asked to have."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal

from .._reading.scalars import flag, in_range

Keyword = Literal["keep_pattern", "keep_loadings", "factors", "rank"]


@dataclass(frozen=True)
class Form:
    """The keyword that asked for it, if any; and the number that went with that."""

    keyword: Keyword | None = None
    columns: int = 0

    @property
    def is_free(self) -> bool:
        return self.keyword is None

    @property
    def is_pattern(self) -> bool:
        return self.keyword == "keep_pattern"

    @property
    def is_model(self) -> bool:
        """Whether X is to be factors plus a diagonal."""
        return not (self.is_free or self.is_pattern)

    @property
    def has_given_loadings(self) -> bool:
        return self.keyword == "keep_loadings"

    @property
    def has_specific_variances(self) -> bool:
        return self.keyword != "rank"

    @property
    def is_convex(self) -> bool:
        return not self.columns

    def __str__(self) -> str:
        return f"{self.keyword}={self.columns or True}"

    def richer(self, n: int, given: int) -> str:
        """What to ask for if this is too poor, where G has `given` factors."""
        more = min(2 * (self.columns or given) + 2, n)
        if self.keyword == "rank":
            return f"factors={self.columns} adds specific variances, and rank={more} more factors"
        return f"factors={more} is richer"


def read_form(named: Mapping[str, Any], n: int) -> Form:
    flags: tuple[Keyword, ...] = ("keep_pattern", "keep_loadings")
    counts: tuple[Keyword, ...] = ("factors", "rank")
    asked = [Form(key) for key in flags if flag(named[key], key)]
    asked += [
        Form(key, int(k)) for key in counts if (k := in_range(named[key], key, 1, n, Integral))
    ]
    if len(asked) > 1:
        raise ValueError(f"{asked[0]} and {asked[1]} each name a form for X; pass one of them")
    return asked[0] if asked else Form()
