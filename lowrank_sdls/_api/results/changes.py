"""What moved from G to X, as tables and as a picture."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._inputs.reading.labels import import_pandas
from ..._support.types import Array
from .report import new_axes

_PANEL_INCHES = 4.5  # the least width of a panel, beside its labels
PARTS = ("factor_before", "factor_after", "specific_before", "specific_after")


class Moves(NamedTuple):
    """Some volatilities or correlations, from the one that moved most."""

    names: list[Any]  # labels or positions; for correlations, pairs of them
    before: Array
    after: Array

    def to_frame(self) -> Any:
        pandas = import_pandas()
        columns = {"before": self.before, "after": self.after, "change": self.after - self.before}
        return pandas.DataFrame(columns, pandas.Index(self.names))


class Attribution(NamedTuple):
    """Some variances of a model, as the parts that come from its factors and its specific risk."""

    names: list[Any]
    variances: Array  # a row for each name, and a column for each of `PARTS`

    def to_frame(self) -> Any:
        pandas = import_pandas()
        return pandas.DataFrame(self.variances, pandas.Index(self.names), PARTS)

    def of(self, names: list[Any]) -> "Attribution":
        return Attribution(names, self.variances[[self.names.index(name) for name in names]])

    def draw(self, panel: Any) -> None:
        """Two stacked bars for each name: a pale one for before, and below it one for after."""
        places = -np.arange(len(self.names))
        for when, (shift, alpha) in enumerate([(0.19, 0.35), (-0.19, 1.0)]):
            common, own = self.variances[:, [when, 2 + when]].T
            labels = (part.replace("_", " ") for part in PARTS[when::2])
            for widths, left, color in ((common, 0, "C0"), (own, common, "C1")):
                style = {"color": color, "alpha": alpha, "label": next(labels)}
                panel.barh(places + shift, widths, 0.36, left, **style)
        panel.set_yticks(places, map(str, self.names), parse_math=False, usetex=False)
        panel.set_title("variances, by their source", loc="left")
        panel.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


@dataclass(frozen=True, eq=False, repr=False)
class Changes:
    """What `Result.changes` found. It prints as tables.

    Attributes
    ----------
    volatilities, correlations : DataFrame
        With the columns before, after and change. Volatilities are ranked by their ratio.
    factor_volatilities, factor_correlations : DataFrame or None
        The same for the factors, if X is a model with G's factors.
    attribution : DataFrame or None
        If G and X are both models: the variance of each portfolio, or of each asset that is listed,
        in the columns factor_before, factor_after, specific_before and specific_after.
    exact : bool
        False if the correlations are the largest that a search found, as for n above 2,000.
    """

    _tables: dict[str, Moves]
    exact: bool = True
    _attribution: Attribution | None = None

    def _frame(self, title: str) -> Any:
        return self._tables[title].to_frame() if title in self._tables else None

    volatilities = property(lambda self: self._frame("volatilities"))
    correlations = property(lambda self: self._frame("correlations"))
    factor_volatilities = property(lambda self: self._frame("factor volatilities"))
    factor_correlations = property(lambda self: self._frame("factor correlations"))

    attribution = property(lambda self: self._attribution and self._attribution.to_frame())

    @property
    def _shown(self) -> Attribution | None:
        """The attribution of the volatilities that are listed."""
        names = self._tables["volatilities"].names
        return self._attribution.of(names) if self._attribution and names else None

    def to_frame(self) -> Any:
        """The volatilities and correlations in one DataFrame."""
        frames = {
            title: moves._replace(names=_captions(title, moves)).to_frame()
            for title, moves in self._tables.items()
        }
        return import_pandas().concat(frames)

    def __repr__(self) -> str:
        rows = []
        for title, moves in self._tables.items():
            rows += [
                ("", ""),
                (
                    title,
                    f"{'before':>12}{'after':>12}{'change':>12}" if moves.names else "  none moved",
                ),
            ]
            for name, before, after in zip(_captions(title, moves), *moves[1:], strict=True):
                is_ratio = title.endswith("volatilities") and before > 0
                change = f"×{after / before:.3g}" if is_ratio else f"{after - before:+.3g}"
                rows.append((f"  {name}", f"{before:12.4g}{after:12.4g}{change:>12}"))
        if shown := self._shown:
            rows += [("", ""), ("variances", "".join(f"{part:>16}" for part in PARTS))]
            for name, row in zip(*shown, strict=True):
                rows.append((f"  {name}", "".join(f"{value:16.4g}" for value in row)))
        width = max(len(name) for name, _ in rows)
        return "\n".join((name.ljust(width) + cells).rstrip() for name, cells in rows[1:])

    def plot(self, ax: Any = None) -> Any:
        """Draw each table, the attribution too, in a panel of its own; return the first axes.

        Given `ax`, only the volatilities are drawn.
        """
        tables = {
            title: moves
            for title, moves in self._tables.items()
            if moves.names or title == "volatilities"
        }
        if ax is None:
            heights = [len(moves.names) + 1.0 for moves in tables.values()]
            heights += [1.5 * len(shown.names) + 1] if (shown := self._shown) else []
            figure = new_axes(0.22 * sum(heights) + 0.8 * len(heights)).figure
            figure.clear()
            panels = figure.subplots(len(heights), height_ratios=heights, squeeze=False)[:, 0]
            if shown:
                shown.draw(panels[-1])
        else:
            panels = [ax]
        for panel, (title, moves) in zip(panels, tables.items(), strict=False):
            places = -np.arange(len(moves.names))
            panel.hlines(places, moves.before, moves.after, color="0.75", zorder=1)
            panel.plot(moves.before, places, "o", color="0.4", mfc="white", label="before")
            panel.plot(moves.after, places, "o", color="C0", label="after")
            panel.set_yticks(places, _captions(title, moves), parse_math=False, usetex=False)
            panel.set_title(title, loc="left")
            panel.grid(axis="x", alpha=0.3)
        if ax is None:  # long names take their room from a wider figure, and not from the panels
            names = (name for panel in panels for name in panel.get_yticklabels())
            widest = max((name.get_window_extent().width for name in names), default=0.0)
            figure.set_figwidth(max(figure.get_figwidth(), widest / figure.dpi + _PANEL_INCHES))
        panels[0].legend(
            loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0
        )
        return panels[0]


def _captions(title: str, moves: Moves) -> list[str]:
    are_pairs = title.endswith("correlations")
    return [f"{name[0]} with {name[1]}" if are_pairs else str(name) for name in moves.names]
