"""The audit of an X that is a model of its own."""

from dataclasses import dataclass

import numpy as np

from ..._operators import Diag
from ..._operators.norms import frobenius
from ..._support.caching import cached_property
from ..._support.limits import FORMABLE
from ..._support.linalg import dense
from ..._support.types import EPS
from .promises import Audit


@dataclass(frozen=True, eq=False)
class ModelAudit(Audit):
    """X is PSD by its form. Where that is not convex, the bound need not reach the objective."""

    def _cancels(self) -> str | None:
        return None

    def _clears_floor(self) -> bool:
        """The draft is the engine's model plus the floor."""
        split = self.outcome.solution.split
        assert split is not None
        core = split.core
        scale = np.sqrt(np.where(core.diagonal() > 0, core.diagonal(), 1.0))
        least = np.linalg.eigvalsh(dense(core) / scale / scale[:, None]).min(initial=0.0)
        return bool(least >= -1e3 * len(core) * EPS and split.diagonal.min() >= 0)

    @property
    def _unmeasured(self) -> bool:
        """It would take n products again."""
        return self.call.G.is_external and self.call.G.n > FORMABLE

    @cached_property
    def _engine_bound(self) -> float:
        return max(self.outcome.bound, 0.0)

    def _off_optimum(self) -> str | None:
        outcome, allowed = self.outcome, self._tolerance + 2 * self.outcome.noise
        reference = outcome.objective if self.call.options.form.columns else self._engine_bound
        # Under large multipliers, an X that misses the bounds within rtol can undercut the bound.
        values = self.draft.values - self.relaxation
        bought = float(np.abs(self.y) @ np.abs(values - self.call.constraints.box.clip(values)))
        undercut = self._engine_bound - self.objective - 2 * bought
        if max(abs(self.objective - reference), undercut) <= allowed:
            return None
        return (
            f"Its objective, measured as {self.objective:.9g}, does not agree with the iteration's "
            f"{self.outcome.objective:.9g} and the lower bound of {self._engine_bound:.9g}."
        )

    @property
    def bound(self) -> float:
        """Lowering X by the floor's margin moves it by that margin's norm at most."""
        H, weighting = self.call.options.entry_weights, self.call.options.weighting
        margin = Diag(self.form.floor.margin * (1.0 if H is None else H.diagonal()))
        shift = frobenius(margin if weighting is None else margin.congruent(weighting.root), 1e-3)
        return float(max(np.sqrt(2 * self._engine_bound) - shift, 0.0) ** 2 / 2)
