"""Gather what a reader needs to know of a fit into one report, to print or to save."""

import io
import itertools
import json
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from pymlfa.arguments import Seed, flag, one_of, probability
from pymlfa.defaults import REPORT_SUFFIXES
from pymlfa.errors import Error, ExportError, FitError, collecting
from pymlfa.files import PathLike, as_target
from pymlfa.reporting import document
from pymlfa.reporting.as_html import as_fragment, as_page
from pymlfa.reporting.as_latex import as_latex
from pymlfa.reporting.as_text import as_markdown, as_text
from pymlfa.reporting.convergence import Run, cautions
from pymlfa.reporting.document import Bullets, Code, Heading, Paragraph, Part
from pymlfa.reporting.estimates import (
    effect_size_table,
    effect_size_title,
    effect_sizes,
    equal_across_groups,
    parameter_tables,
)
from pymlfa.reporting.fit import fit_table
from pymlfa.reporting.methods import methods_paragraph, prior_rows, prior_table
from pymlfa.reporting.numbers import Style
from pymlfa.results import indices as index_functions
from pymlfa.results.parameters import parameters
from pymlfa.results.plots.networks import plot_networks
from pymlfa.results.plots.paths import plot_paths
from pymlfa.results.pointwise import Likelihood
from pymlfa.results.posterior import Posterior, read_scope
from pymlfa.results.summary import summary
from pymlfa.results.survey import WITHOUT_FIT_INDICES
from pymlfa.spec.echelon import count_parameters
from pymlfa.spec.table import Table
from pymlfa.structure.overview import describe_data, describe_responses, describe_rotation
from pymlfa.structure.quantities import Scope
from pymlfa.writing import staging

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLE = "pymlfa report"
_DOTS_PER_INCH = 200
_STANDARDIZED = {
    "std.all": "every variable has variance 1 at its own level",
    "std.lv": "the factors have variance 1",
    "std.nox": "all but the observed predictors have variance 1",
}


@dataclass(frozen=True, repr=False, eq=False)
class Report:
    """What `report` returns. It prints as text, shows as HTML in a notebook, and can be saved.

    Attributes
    ----------
    methods : str
        A paragraph for a paper, which states the data, the priors, the sampler and the versions.
    indices : pandas.Series or None
        The result of `fit_indices`, unless they were left out.
    """

    methods: str
    indices: pd.Series | None
    _on_screen: list[Part]
    _for_paper: list[Part]
    _figures: Callable[[], list[Part]]

    def __repr__(self) -> str:
        return as_text(_TITLE, self._on_screen)

    def _repr_html_(self) -> str:
        return as_fragment(_TITLE, self._on_screen, with_numbers=False)

    def save(self, path: PathLike) -> None:
        """Write the report with tables in APA style and the methods paragraph.

        Parameters
        ----------
        path : str or path
            Its suffix chooses the format: ``.html``, ``.md``, ``.tex`` or ``.docx``. HTML and Word
            files hold the path diagram too. An earlier file is replaced once the new one is whole.
        """
        target = as_target(path, "The report", ExportError)
        match target.suffix.lower():
            case ".html":
                content = as_page(_TITLE, self._for_paper + self._figures()).encode()
            case ".md":
                content = as_markdown(_TITLE, self._for_paper).encode()
            case ".tex":
                content = as_latex(_TITLE, self._for_paper).encode()
            case ".docx":
                # Importing python-docx takes longer than writing any of the others.
                from pymlfa.reporting.as_word import as_word

                content = as_word(_TITLE, self._for_paper + self._figures())
            case _:
                raise ExportError(
                    f"{target.name!r} must end in one of {', '.join(REPORT_SUFFIXES)}."
                )
        with staging(target.parent) as folder:
            (folder / target.name).write_bytes(content)


def report(
    fit: xr.DataTree,
    *,
    standardized: bool | Scope = True,
    ci_prob: float = 0.95,
    fit_indices: bool = True,
    likelihood: Likelihood | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Report:
    """Report a fit: its model and data, convergence, fit, estimates, priors and cautions.

    Parameters
    ----------
    fit : xarray.DataTree
    standardized : bool or str, default True
        How to standardise the estimates that stand beside the raw ones, as in `summary`. False
        leaves them out.
    ci_prob : float, default 0.95
    fit_indices : bool, default True
        False leaves them out. They take most of the time, for some models minutes.
    likelihood, random_seed, progressbar
        As in `fit_indices`.

    Returns
    -------
    Report
        Print it, show it in a notebook, or call its ``save`` with the name of an HTML, Markdown,
        LaTeX or Word file. Whatever would be a warning is among its cautions.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> model = mlfa.cfa("verbal =~ x4 + x5 + x6", mlfa.datasets.holzinger_swineford())
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> text = str(mlfa.report(fit, fit_indices=False))
    >>> [line.strip() for line in text.splitlines() if line.endswith(":")][1:5]
    ['Loadings:', 'Intercepts:', 'Variances:', 'Residual variances:']
    """
    posterior, scope = Posterior.of(fit), read_scope(standardized)
    ci_prob, table = probability(ci_prob, "ci_prob"), posterior.table
    if likelihood is not None:
        one_of(likelihood, ("marginal", "conditional"), "likelihood")
    run, indices = Run.of(fit, posterior), None
    with collecting() as warnings:
        raw = summary(fit, ci_prob=ci_prob)
        scaled = summary(fit, standardized=scope, ci_prob=ci_prob) if scope else None
        sizes = effect_sizes(fit, ci_prob)
        if flag(fit_indices, "fit_indices") and not table.survey:
            try:
                indices = index_functions.fit_indices(
                    fit, likelihood=likelihood, random_seed=random_seed, progressbar=progressbar
                )
            except FitError as error:
                warnings.append(Warning(f"The fit indices are left out. {error}"))
    notes = list(dict.fromkeys([*cautions(fit, posterior, run), *map(str, warnings)]))
    priors = prior_rows(table, parameters(fit))
    version = str(fit.attrs.get("pymlfa_version", ""))
    methods = methods_paragraph(posterior.model, priors, run, version, ci_prob)
    if posterior.pooled:
        methods += (
            f" The data were multiply imputed. We fitted each of {posterior.pooled} completed data "
            "sets, and each chain above mixes their draws (Zhou and Reiter, 2010)."
        )

    def sections(style: Style) -> list[Part]:
        by_heading: dict[str, list[Part]] = {
            "Model": _model_parts(fit, posterior),
            "Methods": [Paragraph(methods)] if style.for_paper else [],
            "Convergence": _convergence_parts(run, len(notes)),
            "Fit": [
                *([] if indices is None else [fit_table(indices, style)]),
                *([Paragraph(WITHOUT_FIT_INDICES)] if table.survey else []),
            ],
            "Estimates": [
                *([] if style.for_paper else [Paragraph(_legend(table, scope, style))]),
                *parameter_tables(table, raw, scaled, style),
            ],
            effect_size_title(sizes): [effect_size_table(table, sizes, style)] if sizes else [],
            "Priors": [prior_table(priors, style)] if priors else [],
            "Cautions": [Bullets(notes)] if notes else [],
        }
        return [x for name, parts in by_heading.items() if parts for x in (Heading(name), *parts)]

    on_screen, for_paper = (sections(Style(for_paper, ci_prob)) for for_paper in (False, True))
    return Report(methods, indices, on_screen, for_paper, partial(_figures, fit, scope, ci_prob))


def _model_parts(fit: xr.DataTree, posterior: Posterior) -> list[Part]:
    options, table = json.loads(fit["model"].attrs["options"]), posterior.table
    text = textwrap.dedent(options.get("formula") or options.get("syntax") or "").strip("\n")
    facts = [
        *describe_data(posterior.model),
        *describe_responses(table),
        *describe_rotation(table),
        *equal_across_groups(table),
    ]
    if posterior.pooled:
        facts.append(f"The draws mix those of {posterior.pooled} imputed data sets.")
    if "sample_stats" in fit and fit["sample_stats"].attrs.get("extended"):
        facts.append(
            "The model was extended in PyMC. This report neither shows the additions nor judges "
            "their convergence."
        )
    opening = (
        f"{options.get('factory', 'A model')}, with {count_parameters(table):,} free parameters"
    )
    return [Paragraph(opening + (":" if text else ".")), *[Code(text)] * bool(text), Bullets(facts)]


def _convergence_parts(run: Run, cautions: int) -> list[Part]:
    """Give the verdict first, and point to any cautions, which stand at the end."""
    details = f"{run.length}. {run.diagnostics}"
    pointer = f" Read also the caution{'s' * (cautions > 1)} at the end." * bool(cautions)
    if not run.trouble:
        return [Paragraph(f"The chains have converged: {details}{pointer}")]
    verdict, *findings, remedy = run.trouble
    return [
        Paragraph(f"{verdict} There are {details}{pointer}"),
        Bullets([*(finding.removeprefix("- ") for finding in findings), remedy]),
    ]


def _legend(table: Table, scope: Scope | None, style: Style) -> str:
    standardized = f" Under Std., {_STANDARDIZED[scope]}." if scope else ""
    if scope and scope != "std.lv" and table.thresholds and len(table.levels) > 1:
        standardized += " A threshold is in units of its response's total standard deviation."
    if scope and table.lag_rows and len(table.levels) > 1:
        standardized += " The occasions' effects are standardised within each person, and averaged."
    return (
        f"Posterior means, standard deviations and {100 * style.ci_prob:g}% credible intervals."
        + standardized
    )


def _figures(fit: xr.DataTree, scope: Scope | None, ci_prob: float) -> list[Part]:
    """Draw each group's path diagram if the model has paths, and its networks if it has lags."""
    table, pictures = Posterior.of(fit).table, list[Part]()
    note = (
        f"{'Standardised p' if scope else 'P'}osterior medians. An arrow is dashed if its "
        f"{100 * ci_prob:g}% credible interval includes zero."
    )
    has_paths = any(row.is_path and not row.absent for row in table.rows)
    draw_paths = partial(plot_paths, standardized=scope or False)
    of_networks = (
        "Posterior means of the standardised lagged effects and of the partial correlations. An "
        f"edge is drawn if its {100 * ci_prob:g}% credible interval leaves out zero."
    )
    kinds: list[tuple[str, Callable[..., Figure], str]] = []
    kinds += [
        ("Path diagram", draw_paths, note + " Lags are left out." * bool(table.lag_rows))
    ] * has_paths
    kinds += [("Networks", plot_networks, of_networks)] * bool(table.lag_rows)
    for (kind, draw, caption), group in itertools.product(kinds, table.groups):
        try:
            with collecting():
                figure = draw(fit, group=group or None, ci_prob=ci_prob)
        except Error:
            continue
        title = f"{kind}, group {group}" if group else kind
        pictures.append(document.Picture(title, _as_png(figure), figure.get_figwidth(), caption))
    return [Heading("Figures"), *pictures] if pictures else []


def _as_png(figure: "Figure") -> bytes:
    """Render a figure, and close it so that a notebook does not show it."""
    from matplotlib import pyplot

    figure.savefig(content := io.BytesIO(), format="png", dpi=_DOTS_PER_INCH)
    pyplot.close(figure)
    return content.getvalue()
