"""Write a report's table of priors, and the paragraph of methods for a paper."""

import re

import pandas as pd

from pymlfa.engines.base import AUGMENTED_PATH
from pymlfa.reporting import document
from pymlfa.reporting.convergence import Run
from pymlfa.reporting.estimates import equal_across_groups, kind_of
from pymlfa.reporting.numbers import Style
from pymlfa.spec.table import Row, Table
from pymlfa.structure.equations_in_words import without_suffix
from pymlfa.structure.observations import Observations
from pymlfa.structure.overview import (
    describe_responses,
    describe_rotation,
    describe_sample,
    describe_survey,
    describe_time,
    in_words,
    missing_cells,
)

_NUTS = "the No-U-Turn sampler (Hoffman & Gelman, 2014)"
_NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")
_MOST_PRIORS_IN_WORDS = 6
_SPREADS = {"sd": "standard deviation", "var": "variance", "prec": "precision"}


def _subject(row: Row, prior_on: str) -> str:
    """Say which quantity has a row's prior, without the names that differ between like rows.

    `prior_on` is the column of `parameters`, such as "sd of f ~~ f when f =~ x4 is 1.162".
    """
    quantity, _, condition = prior_on.partition(" when ")
    if quantity.startswith("distance from"):
        quantity = "distance from the next threshold inward"
    elif quantity.startswith("mean of"):
        quantity = "mean of the variable" + " minus this threshold" * quantity.endswith("threshold")
    elif " of " in quantity:
        kind, _, name = quantity.partition(" of ")
        quantity = "marker's loading" if " =~ " in name else f"factor's {_SPREADS.get(kind, kind)}"
    quantity = _SPREADS.get(quantity, quantity)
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
    notes = {
        "A normal prior has a mean and a standard deviation, and each prior is cut to its "
        "parameter's range.": True,
        "A beta prior on a correlation is stretched from -1 to 1, and the correlations together "
        "must be positive definite.": any(
            x[1].startswith("beta") and x[2].startswith("cor") for x in rows
        ),
        'The defaults follow each variable\'s scale: "a to b" is their range over the parameters, '
        "which parameters(fit) lists one by one.": any(x[3] == "default" for x in rows),
    }
    note = " ".join(text for text, applies in notes.items() if applies)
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
        *describe_time(model),
        *describe_survey(model),
        *describe_responses(model.table),
        *describe_rotation(model.table),
        *equal_across_groups(model.table),
    ]
    if missing := missing_cells(model):
        sentences.append(
            f"All rows were used: the {missing[0]:,} missing values ({missing[1]:.1%}) were taken "
            "to be missing at random."
        )
    sources = {source for *_, source in priors}
    origin = "weakly informative defaults that follow the scale of the data"
    if "stated" in sources:
        origin = f"in part our own, and otherwise {origin}" if "default" in sources else "our own"
    stated = [
        f"{prior} for {kind.lower()}" + (f" (on the {subject})" if subject != "value" else "")
        for kind, prior, subject, source in priors
        if source == "stated"
    ]
    families = in_words(list(dict.fromkeys(prior.partition("(")[0] for _, prior, *_ in priors)))
    sentences.append(f"The priors were {families} distributions, and were {origin}.")
    if 0 < len(stated) <= _MOST_PRIORS_IN_WORDS:
        sentences.append(f"Our own were {'; '.join(stated)}.")
    sentences.append("The table of priors lists them.")
    if run.attributes.get("extended"):
        sentences.append("We extended the model in PyMC, which this paragraph does not describe.")
    sentences += [
        f"We ran {run.length}" + (f", using {_sampler(run)}." if run.has_statistics else "."),
        run.diagnostics,
        *(["The chains had not converged well enough to report."] if run.trouble else []),
        f"Estimates are posterior means, with equal-tailed {100 * ci_prob:g}% credible intervals.",
        "Path diagrams and any ratios show posterior medians.",
    ]
    return " ".join(sentences)
