"""The methods side by side, and Newton's step counts beside the published ones."""

import importlib.util

from scipy.sparse.linalg import LinearOperator

import lowrank_sdls as sdls
from tests.problems.papers import qi_sun, sun_bounded
from tests.reference_data import variance_arguments

from . import problems
from .measure import isolated, megabytes, seconds, solved

BACK_ENDS = ["lanczos", "primme"] if importlib.util.find_spec("primme") else ["lanczos"]


def _black_box():
    model, books, _, _ = problems.factor_model(50_000, 1)
    book = books[:, 0]

    def multiply(block):
        return problems.model_times(model, block.reshape(len(block), -1))

    G = LinearOperator((book.size,) * 2, multiply, matmat=multiply, dtype=float)
    return G, [sdls.Variance(book, equal=0.5 * book @ (G @ book))]


PROBLEMS = {
    "Boyd–Xiao, n = 10,000": lambda: variance_arguments(problems.boyd_xiao()),
    "Boyd–Xiao, n = 2,000": lambda: variance_arguments(problems.boyd_xiao(2000)),
    "black box, n = 50,000, one constraint": _black_box,
    "correlations, n = 400": lambda: (problems.pairwise_correlation(400), [sdls.Diagonal(equal=1)]),
}


def _row(name, method, eigensolver):
    arguments, is_psd = PROBLEMS[name](), not name.startswith("correlations")
    run = solved(
        lambda: sdls.solve(*arguments, method=method, eigensolver=eigensolver, assume_psd=is_psd)
    )
    products = "–" if eigensolver == "dense" else f"{run.value.nmatvec:,}"
    return (
        name,
        f"`{method}`",
        eigensolver,
        run.value.nit,
        products,
        seconds(run.seconds),
        megabytes(run.added),
    )


def table():
    yield "problem", "method", "eigensolver", "steps", "products", "time", "memory added"
    large, medium, single, small = PROBLEMS
    first_order = ("quasi-newton", "projected-gradient")
    runs = [(large, method, "lanczos") for method in ("subspace", "quasi-newton")]
    runs += [(medium, "subspace", "lanczos"), (medium, "newton", "dense")]
    runs += [(medium, method, back_end) for method in first_order for back_end in BACK_ENDS]
    runs += [(single, "subspace", "lanczos")]
    runs += [
        (single, method, back_end)
        for method in ("guarded-newton", "bisection")
        for back_end in BACK_ENDS
    ]
    dense = ("newton", "smoothing-newton", "bfgs-newton", *first_order, "alternating-projections")
    runs += [(small, method, "dense") for method in dense]
    for run in runs:
        yield isolated(_row, *run)


def newton_steps():
    yield "example", "method", "steps here", "in the paper"
    published = {
        "5.5": {0.01: 1, 0.1: 3, 1.0: 5, 10.0: 7},
        "5.6": {0: 5},
        "5.7": {0: 9},
        "5.8": {0.0: 1, 0.01: 5, 0.1: 6, 1.0: 8},
    }
    for example, counts in published.items():
        for alpha, count in counts.items():
            G = qi_sun(example, 1000, alpha)
            name = f"Qi and Sun {example}" + (f", α = {alpha:g}" if len(counts) > 1 else "")
            yield name, "`newton`", sdls.nearest_correlation(G, method="newton").nit, count
    for (case, per_row), count in {("a", 5): 9, ("a", 10): 9, ("b", 5): 10, ("b", 10): 13}.items():
        result = sdls.solve(*sun_bounded(1000, per_row, case == "b"), method="smoothing-newton")
        yield f"Sun 0.3 {case}), {per_row} bounds a row", "`smoothing-newton`", result.nit, count
