"""One solve, from raw arguments to a result."""

from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._memory import default_limit
from .._methods.monitor import Halt, Monitor, Status
from .._operators import Diag, watch
from .._routes.choice import check_method
from .._routes.direct import BACKENDS
from .._routes.dispatch import run_reconciling
from .._routes.request import EntryWeighting, Request
from .._spectrum.estimates import rough_diagonal
from .._spectrum.primme_backend import import_primme
from .._types import Array, Matrix
from .answer import Answering
from .given import read_given
from .options import (
    flag,
    in_range,
    one_of,
    read_entry_weights,
    read_floor,
    read_method,
    read_rng,
    read_weights,
)
from .presolve import Contradiction
from .result import Result
from .standard_form import Setting, StandardForm, standardize
from .statement import state

DEFAULT_RTOL = 1e-6
PATTERN_RTOL = 1e-2


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keyword arguments of `solve`, as given."""

    floor: Any = 0.0
    weights: Any = None
    entry_weights: Any = None
    keep_pattern: Any = False
    assume_psd: Any = False
    asymmetry: Any = "error"
    method: Any = "auto"
    eigensolver: Any = "auto"
    rtol: Any = None
    maxiter: Any = None
    time_limit: Any = None
    max_memory: Any = None
    warm_start: Any = None
    callback: Any = None
    progress: Any = False
    rng: Any = None

    @classmethod
    def named(cls, options: dict[str, Any]) -> "Options":
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in options if name not in known]:
            raise TypeError(f"unknown option {unknown[0]!r}; the options are {', '.join(known)}")
        return cls(**options)


class Job:
    """Creating a job checks every argument."""

    def __init__(self, G: Any, constraints: Any, options: Options) -> None:
        self.options = options
        if options.callback is not None and not callable(options.callback):
            raise TypeError(f"callback must be callable, not {type(options.callback).__name__}")
        if options.warm_start is not None and not isinstance(options.warm_start, Result):
            raise TypeError(f"warm_start must be a Result, not {type(options.warm_start).__name__}")
        if options.weights is not None and options.entry_weights is not None:
            raise ValueError("weights and entry_weights define different norms; pass one of them")
        self.monitor = Monitor(
            in_range(options.maxiter, "maxiter", 0, kind=Integral),
            in_range(options.time_limit, "time_limit", 0),
            options.callback,
            flag(options.progress, "progress"),
        )
        rtol = float(in_range(options.rtol, "rtol", 1e-15, 0.5) or DEFAULT_RTOL)
        memory = float(in_range(options.max_memory, "max_memory", 1) or default_limit())
        self.request = Request(
            read_method(options.method),
            one_of(options.eigensolver, "eigensolver", tuple(BACKENDS)),
            objective_rtol=options.rtol or PATTERN_RTOL,
        )
        if options.eigensolver == "primme":
            import_primme()

        self.given = read_given(
            G, one_of(options.asymmetry, "asymmetry", ("error", "average", "keep"))
        )
        space = self.given.space
        self.monitor.count(self.given.products)
        self.setting = Setting(
            read_floor(options.floor, space),
            read_weights(options.weights, space, memory),
            rtol,
            memory,
            read_rng(options.rng),
            flag(options.assume_psd, "assume_psd"),
            flag(options.keep_pattern, "keep_pattern"),
        )
        self._entry_weights = None
        if options.entry_weights is not None:
            self._entry_weights = read_entry_weights(options.entry_weights, space, memory)
        self.G = watch(self.given.operator, self.monitor.count)
        self._diagonal = rough_diagonal(self.G, self.setting.rng)
        self.statement = state(
            constraints, self.G, space, self._diagonal, self.given.skew, rtol, memory
        )
        if self.setting.keep_pattern:
            self.request = replace(self.request, pattern=self._pattern())

    def _pattern(self) -> Matrix:
        G, setting, statement = self.given.operator.tosparse(), self.setting, self.statement
        if G is None:
            raise ValueError("keep_pattern needs a sparse G; pass scipy.sparse.csr_array(G)")
        dense_weights = setting.weighting is not None and not sp.issparse(setting.weighting.root)
        if dense_weights or self._entry_weights is not None or not isinstance(setting.floor, Diag):
            raise ValueError(
                "keep_pattern takes a scalar or vector as floor and a vector as weights. A matrix "
                "for either, or entry_weights, would not separate over the entries of the pattern."
            )
        if self.request.eigensolver not in ("auto", "dense"):
            raise ValueError("keep_pattern decomposes small dense blocks; leave eigensolver='auto'")
        for k, group in enumerate(statement.groups):
            if group.places is None:
                raise ValueError(
                    f"keep_pattern supports Diagonal and Entries, and constraints[{k}] is "
                    f"{group.kind}: it couples entries, so the problem would not separate."
                )
        pattern = sp.csr_array((G != 0) + sp.eye_array(G.shape[0], dtype=bool))
        if (part := statement.A.on_entries) is not None:
            lone, rows, cols, _ = part.lone_terms()
            outside = ~pattern[rows, cols]
            if (wrong := lone[outside & (statement.box.clip(np.zeros(lone.size)) != 0)]).size:
                raise ValueError(
                    f"keep_pattern holds entries outside G's pattern at zero, which contradicts "
                    f"{statement.describe(wrong)}"
                )
            lower, upper = (
                np.where(outside, -np.inf, statement.box.lower),
                np.where(outside, np.inf, statement.box.upper),
            )
            if outside.any():  # they hold already
                self.statement = replace(
                    statement, box=replace(statement.box, lower=lower, upper=upper)
                )
        return pattern

    def prepare(self) -> tuple[StandardForm, Request]:
        """The standard form and what is asked of its route. May raise `Contradiction`."""
        form = standardize(self.G, self._diagonal, self.statement, self.setting, self.monitor)
        request, face = self.request, form.face
        if request.pattern is not None and face is not None:
            request = replace(
                request,
                pattern=sp.csr_array(face.projector @ request.pattern @ face.projector != 0),
            )
        if self._entry_weights is not None:
            projector = None if face is None else face.projector
            weighting = EntryWeighting(self._entry_weights, form.unprojected.toarray(), projector)
            request = replace(request, entry_weighting=weighting)
        if self.options.warm_start is not None:
            request = self._warmed(request, form, self.options.warm_start)
        check_method(form.problem, request)
        return form, request

    def _warmed(self, request: Request, form: StandardForm, earlier: Result) -> Request:
        space, groups, old = self.given.space, self.statement.groups, earlier._summary._groups
        if earlier.X.shape[0] != space.n:
            raise ValueError(f"warm_start is of size {earlier.X.shape[0]}, and G of size {space.n}")
        sizes, old_sizes = ([group.size for group in side] for side in (groups, old))
        if sizes != old_sizes:
            raise ValueError(
                f"warm_start has constraints of sizes {old_sizes}, and this problem {sizes}"
            )
        if earlier.status is Status.INFEASIBLE:
            return request  # its multipliers were on their way to infinity
        pieces = [np.empty(0)]
        for group, before, values in zip(groups, old, earlier.multipliers, strict=True):
            pieces.append(np.asarray(values)[_reordering(before.names, group.names)])
        vectors, clearance = earlier._restart
        if vectors is not None:
            vectors = vectors[_reordering(earlier.X.labels, space.labels)]
        start = form.to_standard(np.concatenate(pieces))
        return replace(request, start=start, vectors=vectors, clearance=clearance)

    def run(self) -> Result:
        setting, request = self.setting, self.request
        answering = Answering(
            self.given, self.statement, self.monitor, setting.rtol, setting.memory
        )
        name = "auto" if request.method is None else request.method.name
        try:
            form, request = self.prepare()
        except Contradiction as error:
            involved = self.statement.describe(error.indices)
            message = (
                f"{Status.INFEASIBLE.value} These contradict each other: {involved}. {error.why}"
            )
            return answering.without_solving(Status.INFEASIBLE, message, name, "none")
        try:
            with self.monitor.running():
                outcome, plan = run_reconciling(form.problem, request, self.monitor)
        except Halt as halt:
            return answering.without_solving(halt.status, halt.status.value, name, "none")
        return answering.from_outcome(outcome, form, str(plan.route), plan.reason)


def _reordering(old: Any, new: Any) -> Array | slice:
    """How to index what was labelled `old` to follow `new`, if they hold the same labels."""
    if (
        old is None
        or new is None
        or not old.is_unique
        or np.any((found := old.get_indexer(new)) < 0)
    ):
        return slice(None)
    return np.asarray(found)
