"""The manual's code runs, and its links lead somewhere."""

import inspect
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import pymlfa as mlfa
from pymlfa.cli.options import parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = {page: re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL) for page in PAGES}


@pytest.mark.parametrize("page", [page for page in PAGES if CODE[page]], ids=lambda page: page.name)
def test_code_runs_without_a_warning(page, tmp_path, monkeypatch):
    sample = mlfa.sample
    monkeypatch.setattr(
        mlfa, "sample", lambda model, **kw: sample(model, **{"random_seed": 0} | kw)
    )
    monkeypatch.chdir(tmp_path)
    script = tmp_path / "page.py"
    script.write_text("\n".join(CODE[page]))
    assert "model" in runpy.run_path(str(script))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([\w/-]+\.md)#?([\w-]*)\)", page.read_text()):
        headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
        slugs = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
        assert anchor in ["", *slugs]


def test_the_shell_examples_are_commands():
    commands = [
        x for page in PAGES for x in re.findall(r"^pymlfa (\w+ .* -.*)", page.read_text(), re.M)
    ]
    assert {parser().parse_args(shlex.split(x)).command for x in commands} == {"fit", "impute"}


def test_every_public_function_has_an_example():
    public = [getattr(own, name) for own in (mlfa, mlfa.datasets) for name in own.__all__]
    assert not [x for x in public if inspect.isfunction(x) and ">>>" not in x.__doc__]


def test_the_demo_prints_its_table(capsys):
    runpy.run_path(str(ROOT / "examples" / "demo.py"))
    assert re.search(r"textual =~ x4 +0\.85", capsys.readouterr().out)


@pytest.mark.parametrize("installed", [True, False])
def test_finding_an_interpreter(tmp_path, installed):
    if installed:
        folder = tmp_path / "versions" / "3.99.0" / "bin"
        folder.mkdir(parents=True)
        (folder / "python3").symlink_to(sys.executable)
    environment = {"PATH": str(tmp_path), "PYENV_ROOT": str(tmp_path)}
    command = ["/bin/sh", ROOT / "scripts" / "find-python.sh"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode == 0) == installed
    assert "3.99.0" in done.stdout if installed else "pyenv install 3.12" in done.stderr
