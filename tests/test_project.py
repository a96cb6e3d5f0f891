"""The examples, the manual's code and the docstrings run; the package keeps its shape."""

import ast
import doctest
import graphlib
import importlib
import re
import runpy
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import lowrank_sdls as sdls
from docs import pages

ROOT = Path(__file__).parents[1]
PACKAGE = Path(sdls.__file__).parent
LAYERS = re.findall(r"^\| `(_\w+)` \|", (ROOT / "docs/code.md").read_text("utf-8"), re.M)[::-1]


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


QUICK_PAGES = "README.md", "tutorial.md", "code.md"


@pytest.mark.filterwarnings("ignore:No positive semidefinite")  # the tutorial shows a failure
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name not in QUICK_PAGES))
        for page in pages.PAGES
    ],
)
def test_code_in_the_manual_prints_what_it_shows(page):
    assert pages.differences(page) == []


def test_a_page_that_shows_other_output_is_noticed():
    assert pages.agrees("True 1,000 0.501", "True  1,001 0.5")
    assert not pages.agrees("True 0.5", "False 0.5") and not pages.agrees("True 0.5", "True 0.6")


def test_docstring_examples():
    modules = {getattr(sdls, name).__module__ for name in sdls.__all__}
    modules.add(sdls.AdjustedMatrix.transform.__module__)
    assert [name for name in modules if doctest.testmod(importlib.import_module(name)).failed] == []


def test_every_public_name_has_an_example_and_is_in_the_reference():
    text = (ROOT / "docs/reference.md").read_text("utf-8")
    assert [name for name in sdls.__all__ if not re.search(rf":: {name}\b", text)] == []
    assert [name for name in sdls.__all__ if ">>>" not in getattr(sdls, name).__doc__] == []


def test_the_map_lists_every_package():
    found = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert found == {"__init__.py", *LAYERS}


def imports_of(path):
    """The package's own files that this one imports."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                names = (
                    source / f"{alias.name}.py",
                    source / "__init__.py",
                    source.with_suffix(".py"),
                )
                yield next(name for name in names if name.exists())


@pytest.mark.parametrize("layer", LAYERS)
def test_modules_of_a_package_import_in_no_circle(layer):
    paths = set((PACKAGE / layer).rglob("*.py"))
    graph = {path: paths.intersection(imports_of(path)) for path in paths}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def test_imports_run_one_way():
    for rank, layer in enumerate(LAYERS):
        for path in (PACKAGE / layer).rglob("*.py"):
            used = {other.relative_to(PACKAGE).parts[0] for other in imports_of(path)} - {layer}
            assert not used & set(LAYERS[rank:]), path


def test_only_the_table_knows_the_engines():
    shared = "table.py", "choose.py", "task.py", "negatives.py"

    def owner(path):
        """The engine's folder or file, if it is in one."""
        top, *rest = path.relative_to(PACKAGE).parts
        return rest[0] if top == "_engines" and rest[0] not in shared else None

    for path in set((PACKAGE / "_engines").rglob("*.py")) - {PACKAGE / "_engines/table.py"}:
        assert set(map(owner, imports_of(path))) <= {None, owner(path)}, path


def test_no_two_classes_or_shared_functions_have_one_name():
    names = Counter(
        node.name
        for path in PACKAGE.rglob("*.py")
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.ClassDef | ast.FunctionDef)
        and (isinstance(node, ast.ClassDef) or not node.name.startswith("_"))
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_a_small_solve_imports_nothing_heavy():
    heavy = ["pandas", "pylops", "numba", "dask", "matplotlib", "primme", "tqdm", "scipy.optimize"]
    code = (
        "import sys, lowrank_sdls; lowrank_sdls.nearest_correlation([[1, 2], [2, 1]]);"
        f"print([name for name in {heavy} if name in sys.modules])"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).strip() == "[]"
    )


def test_every_message_can_be_written_to_a_windows_log():
    """Redirected output there is cp1252. Docstrings are not printed, and may use any symbol."""
    unprintable = []
    for path in PACKAGE.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts = (n.value for n in nodes if isinstance(n, ast.Constant) and n not in docstrings)
        texts = [text for text in texts if isinstance(text, str)]
        unprintable += [t for t in texts if t.encode("cp1252", "ignore").decode("cp1252") != t]
    assert unprintable == []
