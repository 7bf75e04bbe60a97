"""Write a report's table of priors, and the paragraph of methods for a paper."""

import re

import pandas as pd

from pymlfa.engines.base import AUGMENTED_PATH
from pymlfa.reporting import document
from pymlfa.reporting.convergence import Run
from pymlfa.reporting.estimates import kind_of
from pymlfa.reporting.numbers import Style
from pymlfa.spec.table import Row, Table
from pymlfa.structure.equations_in_words import without_suffix
from pymlfa.structure.observations import Observations
from pymlfa.structure.overview import describe_responses, describe_sample, missing_cells

_NUTS = "the No-U-Turn sampler (Hoffman & Gelman, 2014)"
_NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")
_MOST_PRIORS_IN_WORDS = 14


def _subject(row: Row, prior_on: str) -> str:
    """Say which quantity has a row's prior, without the names that differ between like rows."""
    quantity, _, condition = prior_on.partition(" when ")
    if quantity.startswith("distance from"):
        quantity = "distance from the next threshold inward"
    elif quantity.startswith("mean of"):
        quantity = "mean of the variable" + " minus this threshold" * quantity.endswith("threshold")
    elif " of " in quantity:
        quantity = "marker's loading"
    quantity = {"sd": "standard deviation", "var": "variance", "prec": "precision"}.get(
        quantity, quantity
    )
    if not condition:
        return quantity
    return f"{quantity}, with the factor {'of variance 1' if '~~' in condition else 'rescaled'}"


def _with_ranges(priors: list[str]) -> str:
    """Merge priors that differ only in their numbers, as in normal(0, 1.2 to 1.9)."""
    by_position = zip(*(_NUMBER.findall(prior) for prior in priors), strict=True)
    ends = iter((min(x, key=float), max(x, key=float)) for x in by_position)
    return _NUMBER.sub(lambda _: " to ".join(dict.fromkeys(next(ends))), priors[0])


def prior_rows(table: Table, parameters: pd.DataFrame) -> list[list[str]]:
    """List kinds of parameter, each with its prior, what that is on, and who chose it."""
    groups: dict[tuple[str, str, str, str], list[str]] = {}
    for row, prior, prior_on in zip(
        table.rows, parameters["prior"], parameters["prior_on"], strict=False
    ):
        if prior:
            # The user's priors are never merged, nor is one that names a hierarchical sd.
            shape = prior if row.prior or row.prior_scale else _NUMBER.sub("", prior)
            key = kind_of(table, row), _subject(row, prior_on), "stated" if row.prior else "default"
            groups.setdefault((*key, shape), []).append(prior)
    return [
        [kind, without_suffix(_with_ranges(priors)), subject, source]
        for (kind, subject, source, _), priors in groups.items()
    ]


def prior_table(rows: list[list[str]], style: Style) -> document.Table:
    note = (
        "A normal prior has a mean and a standard deviation, and each prior is cut to its "
        "parameter's range. A beta prior on a correlation is stretched from -1 to 1. The defaults "
        "follow each variable's scale, and parameters(fit) lists them one by one."
    )
    cells: list[list[str] | str] = [
        [kind + " (stated)" * (source == "stated"), prior, subject]
        for kind, prior, subject, source in rows
    ]
    return document.Table(
        "Priors" * style.for_paper, ["Parameters", "Prior", "On the"], cells, "lll", note
    )


def _sampler(run: Run) -> str:
    if run.attributes["route"] == "compound":
        return "Gibbs and Metropolis steps"
    if run.attributes.get("likelihood_path") == AUGMENTED_PATH:
        return f"{_NUTS}, in turn with Gibbs steps for the latent responses (Albert & Chib, 1993)"
    return _NUTS


def _software(run: Run, pymlfa_version: str) -> str:
    """Name the programs with the versions that the fit records. An older fit lacks PyMC's."""
    attributes = run.attributes
    versions = {"pymc": attributes.get("pymc_version", "")}
    if (library := attributes.get("inference_library", "pymlfa")) != "pymlfa":
        versions[library] = attributes.get("inference_library_version", "")
    others = (
        f"{name.replace('pymc', 'PyMC')} {number}".strip() for name, number in versions.items()
    )
    return f"pymlfa {pymlfa_version} (with {' and '.join(others)})"


def methods_paragraph(
    model: Observations, priors: list[list[str]], run: Run, pymlfa_version: str, ci_prob: float
) -> str:
    """State the data, the model's families, the priors, the sampler and the versions."""
    sentences = [
        f"We fitted the model by Bayesian estimation in {_software(run, pymlfa_version)}.",
        f"The data were {describe_sample(model)}.",
        *describe_responses(model.table),
    ]
    if missing := missing_cells(model):
        sentences.append(
            f"All rows were used: the {missing[0]:,} missing values ({missing[1]:.1%}) were taken "
            "to be missing at random."
        )
    listed = [
        f"{prior} for {kind.lower()}" + (f" (on the {subject})" if subject != "value" else "")
        for kind, prior, subject, _ in priors
    ]
    sources = {source for *_, source in priors}
    origin = "weakly informative defaults that follow the scale of the data"
    if "stated" in sources:
        origin = f"in part our own, and otherwise {origin}" if "default" in sources else "our own"
    if len(listed) <= _MOST_PRIORS_IN_WORDS:
        sentences.append(f"The priors were {origin}: {'; '.join(listed)}.")
    else:
        sentences.append(f"The priors, which the table of priors lists, were {origin}.")
    sentences += [
        f"We ran {run.length}, using {_sampler(run)}.",
        run.diagnostics,
        *(["The chains had not converged well enough to report."] if run.trouble else []),
        f"Estimates are posterior means, with equal-tailed {100 * ci_prob:g}% credible intervals.",
    ]
    return " ".join(sentences)
