"""The code in the README and docs/ runs, and their links lead somewhere."""

import inspect
import re
import runpy
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

import pymlfa as mlfa
from pymlfa.cli.options import parser
from tests.fitting import replace_sample, sample

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
CODE = {page: re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL) for page in PAGES}


WITH_CODE = [str(page.relative_to(ROOT)) for page in PAGES if CODE[page]]
# The other recipes analyse more data than the quick suite can afford.
QUICK = [x for x in WITH_CODE if "recipes" not in x or x.endswith(("mediation.md", "growth.md"))]


def run(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    script = folder / "page.py"
    script.write_text("\n".join(CODE[ROOT / page]), encoding="utf-8")
    assert {"model", "fit", "imputations"} & set(runpy.run_path(str(script)))


@pytest.mark.parametrize("page", QUICK)
def test_code_runs(page, tmp_path, monkeypatch):
    replace_sample(monkeypatch, chains=2)
    run(page, tmp_path, monkeypatch)


@pytest.mark.long
@pytest.mark.parametrize("page", WITH_CODE)
def test_code_runs_at_full_length_with_no_warning_but_those_shown(page, tmp_path, monkeypatch):
    monkeypatch.setattr(mlfa, "sample", sample)
    for shown in re.findall(r"^\w+Warning: (.{25})", (ROOT / page).read_text(), re.MULTILINE):
        warnings.filterwarnings("ignore", re.escape(shown))
    run(page, tmp_path, monkeypatch)


def test_links():
    links = [
        (page, *link)
        for page in [*PAGES, ROOT / "CONTRIBUTING.md"]
        for link in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text())
    ]
    assert len(links) > len(PAGES)
    for page, target, anchor in links:
        path = page.parent / target if target else page
        assert path.is_file(), (page.name, target)
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]
            assert anchor in slugs, (page.name, target, anchor)


def test_the_shell_examples_are_commands():
    commands = [
        x for page in PAGES for x in re.findall(r"^pymlfa (\w+ .* -.*)", page.read_text(), re.M)
    ]
    assert {parser().parse_args(shlex.split(x)).command for x in commands} == {
        "fit",
        "impute",
        "more",
    }


def test_every_public_function_has_an_example():
    public = [getattr(module, name) for module in (mlfa, mlfa.datasets) for name in module.__all__]
    assert not [x for x in public if inspect.isfunction(x) and ">>>" not in x.__doc__]


def test_the_citation_names_this_version():
    assert f"\nversion: {mlfa.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_demo_prints_its_report(capsys, monkeypatch):
    replace_sample(monkeypatch)
    runpy.run_path(str(ROOT / "examples" / "demo.py"))
    loading = re.search(r"textual =~ x4 .* fixed +(\S+)", capsys.readouterr().out)[1]
    assert float(loading) == pytest.approx(0.85, abs=0.02)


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
