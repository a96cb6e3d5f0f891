"""Finding the optional folder of named problems, real data and known answers."""

import importlib.util
import json
import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import lowrank_sdls as sdls


def find():
    """The folder in SDLS_REFERENCE_DATA, or `shared` beside the checkout, if it is there."""
    folder = Path(os.environ.get("SDLS_REFERENCE_DATA", Path(__file__).parents[2] / "shared"))
    if not (folder / "problems.py").exists():
        return None
    spec = importlib.util.spec_from_file_location("reference_problems", folder / "problems.py")
    problems = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(problems)
    expected = json.loads((folder / "expected.json").read_text())
    return SimpleNamespace(problems=problems, expected=expected, data=folder / "data")


def variance_arguments(problem):
    """G and the constraint, for a problem given as (G, vectors, targets, is_upper)."""
    G, vectors, targets, is_upper = problem
    lower = np.where(is_upper, -np.inf, targets)
    G = sdls.FactorModel(*G) if isinstance(G, tuple) else G
    return G, [sdls.Variance(vectors, lower=lower, upper=targets)]
