"""Print the tables in docs/ as Markdown. Run nothing else on the machine meanwhile."""

import argparse
from functools import partial

from . import (
    everyday,
    forms,
    methods,
    models,
    patterns,
    polynomials,
    ratios,
    rivals,
    sparse,
    spectra,
    stress,
    updates,
    views,
)
from .measure import machine
from .problems import REFERENCE

TABLES = {
    "everyday": everyday.table,
    "spectra": spectra.table,
    "polynomials": polynomials.table,
    "ratios": ratios.against_kernels,
    "updates": updates.table,
    "forecasts": updates.forecast_table,
    "sparse": sparse.table,
    "kinship": sparse.kinship_table,
    "models": models.table,
    "model-growth": models.growth_table,
    "forms": forms.table,
    "form-rival": forms.rival_table,
    "views": views.table,
    "rivals": rivals.table,
    "patterns": patterns.table,
    "pattern-growth": patterns.growth_table,
    "methods": methods.table,
    "steps": methods.newton_steps,
    "stress": stress.table,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; all by default")
    parser.add_argument("--seed", type=int, default=0, help="for the everyday jobs and the spectra")
    arguments = parser.parse_args()
    chosen = arguments.tables or list(TABLES)
    TABLES["everyday"] = partial(everyday.table, arguments.seed)
    TABLES["spectra"] = partial(spectra.table, arguments.seed)
    if unknown := set(chosen) - set(TABLES):
        parser.error(f"no such table: {', '.join(unknown)}")
    print(machine())
    if REFERENCE is None:
        print("No reference data: generated problems stand in, and rows on real data are left out.")
    for name in chosen:
        print(f"\n## {name}\n")
        for index, row in enumerate(TABLES[name]()):
            print("|", " | ".join(map(str, row)), "|", flush=True)
            if not index:
                print("|" + "---|" * len(row))
