"""Run the code of the README, the tutorial and the recipes, and write its output into the pages.

A block of Python that is directly followed by a block of text has that text replaced by what it
prints. Text whose last line is "..." is an excerpt, and keeps its length. A figure that a page both
saves and shows is replaced too.

    python scripts/run_manual.py [PAGE ...]
"""

import contextlib
import io
import re
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "docs/tutorial.md", *sorted(ROOT.glob("docs/recipes/*.md"))]
_BLOCK = re.compile(r"```python\n(?P<code>.*?)```\n(?P<output>\n```text\n.*?```\n)?", re.DOTALL)


def run_block(namespace: dict[str, Any], block: re.Match[str]) -> str:
    """Run a block, and return it with its output. Warnings count as output."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, kind, *_: print(f"{kind.__name__}: {message}")
        exec(block["code"], namespace)
    if not block["output"]:
        if printed.getvalue():
            print(f"This output has no place on the page:\n{printed.getvalue()}")
        return block[0]
    lines = [line.rstrip() for line in printed.getvalue().rstrip().splitlines()]
    earlier = block["output"].strip().splitlines()[1:-1]
    if earlier[-1:] == ["..."]:
        lines = [*lines[: len(earlier) - 1], "..."]
    return f"```python\n{block['code']}```\n\n```text\n{'\n'.join(lines)}\n```\n"


def run_page(page: Path) -> None:
    """Run a page in a temporary folder, and keep only the figures that it shows."""
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = _BLOCK.sub(partial(run_block, {}), text)
        for shown in re.findall(r"!\[[^]]*\]\(([^)]*)\)", text):
            if (saved := Path(folder) / Path(shown).name).exists():
                (page.parent / shown).write_bytes(saved.read_bytes())
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    matplotlib.use("agg")
    pd.set_option("display.width", 100, "display.max_columns", 20)
    for path in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        print(path.name, flush=True)
        run_page(path)
