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

    def __str__(self) -> str:
        return f"{self.keyword}={self.columns or True}"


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
