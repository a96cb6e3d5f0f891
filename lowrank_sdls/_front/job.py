"""One solve, from raw arguments to a result."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import scipy.sparse as sp

from .._memory import default_limit
from .._methods.monitor import Halt, Monitor, Status
from .._operators import watch
from .._routes.choice import check_method
from .._routes.direct import BACKENDS
from .._routes.dispatch import run_reconciling
from .._routes.request import EntryWeighting, Request
from .._spectrum.estimates import rough_diagonal
from .._spectrum.primme_backend import import_primme
from .answer import Answering
from .given import read_given
from .options import (
    Options,
    flag,
    in_range,
    one_of,
    read_entry_weights,
    read_floor,
    read_method,
    read_rng,
    read_weights,
)
from .pattern_rules import on_pattern, read_pattern
from .presolve import Contradiction
from .result import Result
from .standard_form import Setting, StandardForm, standardize
from .statement import state
from .warm_start import warmed

DEFAULT_RTOL = 1e-6
PATTERN_RTOL = 1e-2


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
            pattern = read_pattern(self.given.operator, self.setting, options)
            self.statement = on_pattern(self.statement, pattern)
            self.request = replace(self.request, pattern=pattern)

    def prepare(self) -> tuple[StandardForm, Request]:
        """The standard form and what is asked of its route. May raise `Contradiction`."""
        form = standardize(self.G, self._diagonal, self.statement, self.setting, self.monitor)
        request, face = self.request, form.face
        if request.pattern is not None and face is not None:
            living = face.projector @ request.pattern @ face.projector  # without zero variances
            request = replace(request, pattern=sp.csr_array(living != 0))
        if self._entry_weights is not None:
            projector = None if face is None else face.projector
            weighting = EntryWeighting(self._entry_weights, form.unprojected.toarray(), projector)
            request = replace(request, entry_weighting=weighting)
        if self.options.warm_start is not None:
            request = warmed(request, self.options.warm_start, self.statement, form)
        check_method(form.problem, request)
        return form, request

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
