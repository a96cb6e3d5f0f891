"""The solver for `keep_loadings`."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ...._core.driver import Outcome
from ...._core.monitor import Monitor
from ...._core.problem import Problem
from ...._input.options import Options
from ...._operators import Diag, Factored, Operator, Split, add
from ...._pipeline.answer import Answer
from ...._pipeline.call import Call
from ...._pipeline.solver import Table, Task
from ...._results.result import Result
from ...._support.linalg import side_by_side
from ..problem import Program
from ..solver import ModelSolver, standardized
from .iteration import fit_covariance
from .newton_system import BORDER_ENTRIES


class KeptLoadings(ModelSolver):
    route = "kept-loadings"

    def __init__(self, call: Call, table: Table) -> None:
        super().__init__(call, table)
        base, terms = call.given.base, call.given.operator.terms()
        is_model = any(isinstance(t, Factored) and not sp.issparse(t.core) for t in base.terms())
        if not is_model or base.is_dense:
            raise ValueError(
                "keep_loadings=True needs a FactorModel as G, with loadings held in memory. For "
                "any other G, factors=k finds loadings too."
            )
        factored = [term for term in terms if isinstance(term, Factored)]
        self._specific = [term for term in terms if not isinstance(term, Factored)]
        diagonal = sum((term.diagonal() for term in self._specific), np.zeros(base.n))
        factors, cores = zip(*((term.factor, term.core) for term in factored), strict=True)
        self._model = Split(diagonal, factors, cores)

    @staticmethod
    def is_requested(options: Options) -> bool:
        return options.form.keyword == "keep_loadings"

    def _numbers(self, problem: Problem) -> float:
        n, k, m = problem.G.n, self._model.columns.count, problem.A.rank
        return 4 * n * k + (4 * m + 30) * k**2 + 3 * min(BORDER_ENTRIES, n * k**2)

    def _fit(self, task: Task, program: Program, monitor: Monitor) -> Outcome:
        model = standardized(self._model, task.form)
        outcome = fit_covariance(program, model, self._start(task), monitor)
        richer = f"factors={min(2 * model.columns.count + 2, program.n)}"
        return outcome if outcome.ray is None else self._explained(task, outcome, None, richer)

    def _written(self, model: Split, specific: Diag) -> tuple[Operator, Operator]:
        """With the caller's own loadings, untouched by the weights' round trip."""
        L, old = side_by_side(self._model.factors), (term.negated() for term in self._specific)
        change = add(Factored(L, model.core - self._model.core), specific, *old)
        return add(Factored(L, model.core), specific), change

    def result(self, answer: Answer) -> Result:
        return super().result(replace(answer, factor_labels=self.call.given.factor_labels))
