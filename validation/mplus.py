"""Read the data and the printed estimates of Mplus runs. docs/validation.md lists their sources."""

import re

import numpy as np
import pandas as pd
import pytest

from benchmarks.reference_data import FOLDER

CASES = FOLDER.parent / "cases"
_OPERATORS = {"BY": "=~", "ON": "~", "WITH": "~~"}
_NUMBER = r"-?\d+\.\d+"


def _file(case, pattern):
    if not (paths := sorted((CASES / case).glob(pattern))):
        pytest.skip(f"{case}/{pattern} is not in {CASES}")
    return paths[0]


def data(case, columns, missing=(), name="*"):
    return pd.read_csv(
        _file(case, f"{name}.dat"), sep=r"\s+", header=None, names=columns, na_values=list(missing)
    )


def r_data(case, name, run_r, folder):
    """Read a data frame that R saved, by having R write it to a file in this folder."""
    run_r(
        "base", f"load('{_file(case, name + '.rda')}'); write.csv({name}, 'r.csv', row.names=FALSE)"
    )
    return pd.read_csv(folder / "r.csv")


def output(case, name="*"):
    return _file(case, f"{name}.out").read_text(encoding="latin-1")


def free_parameters(text):
    return int(re.search(r"Number of Free Parameters\s+(\d+)", text)[1])


def model_results(text, heading="MODEL RESULTS"):
    """Return the estimates and standard errors under a heading, without thresholds."""
    section = re.split(r"\n(?!Group )[A-Z]", text.split(f"\n{heading}\n")[1])[0]
    rows, group, title = [], 0, []
    for words in map(str.split, section.splitlines()):
        if words[:1] == ["Group"]:
            group = int(words[1][1:])
        elif len(words) > 2 and re.fullmatch(_NUMBER, words[1]):
            name, kind = words[0].lower(), title[-1]
            if kind in _OPERATORS:
                key = title[0].lower(), _OPERATORS[kind], name
            else:
                key = (name, "~~", name) if kind == "Variances" else (name, "~1", "")
            if kind != "Thresholds":
                rows.append((group, *key, float(words[1]), float(words[2])))
        elif words:
            title = words
    return pd.DataFrame(rows, columns=["group", "lhs", "op", "rhs", "mplus", "se"])


def efa_results(text, title, occurrence=0):
    """Return a TYPE = EFA solution's standardised loadings and correlations, in the same form."""
    section = text.split(f"EXPLORATORY FACTOR ANALYSIS WITH {title}:")[1 + occurrence]
    rows = []
    for kind, op in (("ROTATED LOADINGS", "=~"), ("FACTOR CORRELATIONS", "~~")):
        estimates, errors = (
            _matrix(re.split(rf"\n +{prefix}(?:BI-)?GEOMIN {kind}.*\n", section)[1])
            for prefix in ("", r"S\.E\. ")
        )
        rows += [
            (0, f"f{k}", op, name if op == "=~" else f"f{name}", value, errors[name][k - 1])
            for name, values in estimates.items()
            for k, value in enumerate(values, start=1)
            if name != str(k)
        ]
    return pd.DataFrame(rows, columns=["group", "lhs", "op", "rhs", "mplus", "se"])


def _matrix(text):
    lines = text.split("\n\n")[0].splitlines()[2:]
    return {x.split()[0].lower(): np.array(re.findall(_NUMBER, x), float) for x in lines}
