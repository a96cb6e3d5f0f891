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
    return SimpleNamespace(
        problems=_module(folder / "problems.py"),
        risk_desk=_module(folder / "risk_desk.py"),
        expected=json.loads((folder / "expected.json").read_text()),
        data=folder / "data",
    )


def _module(path):
    spec = importlib.util.spec_from_file_location(f"reference_{path.stem}", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def variance_arguments(problem):
    """G and the constraint, for a problem given as (G, vectors, targets, is_upper)."""
    G, vectors, targets, is_upper = problem
    lower = np.where(is_upper, -np.inf, targets)
    G = sdls.FactorModel(*G) if isinstance(G, tuple) else G
    return G, [sdls.Variance(vectors, lower=lower, upper=targets)]
