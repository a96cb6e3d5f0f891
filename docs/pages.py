"""Run the code in the manual's pages, and check or rewrite the output that they show.

    python docs/pages.py docs/tutorial.md    checks some pages, or by default all of them
    python docs/pages.py --write             rewrites their output, and draws their pictures

A page's Python blocks run in order, in one namespace and in an empty folder. What a block prints
stands in a text block right after it.
"""

import argparse
import contextlib
import io
import math
import re
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
PAGES = [page for page in PAGES if "```python\n" in page.read_text("utf-8")]

_BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```\n)?", re.DOTALL)
_NUMBER = re.compile(r"[-+]?\d[\d,]*\.?\d*(?:e[-+]?\d+)?")


def run(page):
    """The page with today's output; pairs of the output shown and printed; and its variables."""
    names, outputs = {"__name__": "page", "__package__": "lowrank_sdls._engines"}, []

    def with_output(match):
        with contextlib.redirect_stdout(io.StringIO()) as stream:
            exec(compile(match[1], page.name, "exec"), names)
        outputs.append((match[2] or "", printed := stream.getvalue()))
        return f"```python\n{match[1]}```\n" + f"\n```text\n{printed}```\n" * bool(printed)

    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return _BLOCK.sub(with_output, text), outputs, names


def agrees(shown, printed):
    """The words must be the same. Numbers may differ as they do between machines."""
    words, numbers = [], []
    for text in (shown, printed):
        words.append("".join(_NUMBER.sub("#", text).split()))
        numbers.append([float(each.replace(",", "")) for each in _NUMBER.findall(text)])
    pairs = zip(*numbers, strict=False)
    return words[0] == words[1] and all(
        math.isclose(a, b, rel_tol=0.1, abs_tol=1e-3) for a, b in pairs
    )


def differences(page):
    return [pair for pair in run(page)[1] if not agrees(*pair)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES)
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    for page in arguments.pages:
        if arguments.write:
            from pictures import draw

            text, _, names = run(page)
            page.write_text(text, "utf-8")
            draw(page.stem, names, DOCS / "images")
        elif found := differences(page):
            raise SystemExit(f"{page.name} shows\n{found[0][0]}and printed\n{found[0][1]}")
