"""The examples, the manual's code and the docstrings run; the package keeps its shape."""

import ast
import doctest
import importlib
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import lowrank_sdls as sdls

ROOT = Path(__file__).parents[1]
PACKAGE = Path(sdls.__file__).parent
LAYERS = ["_operators", "_constraints", "_spectrum", "_dual", "_methods", "_routes", "_front"]


def run_example(name, arguments, monkeypatch, capsys):
    """Each example ends by asserting what it claims."""
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    return capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "examples").glob("*.py")))
def test_example(name, monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    output = run_example(name, ["--steps", "3"] * (name == "paper_figures.py"), monkeypatch, capsys)
    assert re.search("success: True|Converged: True|guarded Newton: [1-9] steps", output)


def test_pipeline_on_a_real_model(reference, monkeypatch, capsys):
    model = str(reference.data / "us_equity_factor_model.npz")
    assert "Public Utilities" in run_example("risk_pipeline.py", [model], monkeypatch, capsys)


@pytest.mark.parametrize("page", ["README.md", "docs/guide.md"])
def test_code_in_the_manual_runs(page, monkeypatch, tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks), names)
    assert names["result"].success


def test_docstring_examples():
    modules = {getattr(sdls, name).__module__ for name in sdls.__all__}
    results = [doctest.testmod(importlib.import_module(module)) for module in modules]
    assert sum(r.failed for r in results) == 0 and sum(r.attempted for r in results) > 10


def test_every_public_name_is_in_the_reference():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in sdls.__all__ if f"`{name}" not in text] == []


def test_imports_run_one_way():
    for rank, layer in enumerate(LAYERS):
        for path in (PACKAGE / layer).glob("*.py"):
            nodes = ast.walk(ast.parse(path.read_text("utf-8")))
            used = {
                n.module.split(".")[0]
                for n in nodes
                if isinstance(n, ast.ImportFrom) and n.level == 2
            }
            assert not used & set(LAYERS[rank:]), path


def test_a_small_solve_imports_nothing_heavy():
    heavy = ["pandas", "pylops", "numba", "dask", "matplotlib", "primme", "tqdm", "scipy.optimize"]
    code = (
        "import sys, lowrank_sdls; lowrank_sdls.nearest_correlation([[1, 2], [2, 1]]);"
        f"print([name for name in {heavy} if name in sys.modules])"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).strip() == "[]"
    )
