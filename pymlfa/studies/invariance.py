"""Fit the usual sequence of models of measurement invariance, and compare them.

Ordinal items are identified as in Wu and Estabrook (2016). Their thresholds are equal from the
metric model on, which gives each item's latent response a mean and a variance in the later groups.
The scalar and strict models then hold those equal, as they do for continuous items. A binary item's
one threshold gives it a mean only, so its residual variance is always fixed.
"""

import inspect
import itertools
from dataclasses import dataclass, fields, replace
from typing import Any

import pandas as pd
import xarray as xr

from pymlfa.arguments import generator, names
from pymlfa.engines.attachment import blueprint_of
from pymlfa.errors import ModelError, collecting, suggestion, warn
from pymlfa.factories.arguments import required_column
from pymlfa.factories.responses import PerResponse
from pymlfa.factories.text_model import TextModel
from pymlfa.families.registry import FAMILY_PARAMETERS
from pymlfa.results.compare import compare
from pymlfa.results.survey import refuse_survey
from pymlfa.sampling.convergence import USUAL_ESS
from pymlfa.sampling.sample import sample
from pymlfa.spec.equalities import group_class, partial_names
from pymlfa.spec.parser import Syntax, parse
from pymlfa.spec.table import Table
from pymlfa.spec.tokens import compact

_ADDED_CLASSES = {
    "configural": (),
    "metric": ("loadings", "thresholds"),
    "scalar": ("intercepts",),
    "strict": ("residuals", *(x.variable for x in FAMILY_PARAMETERS.values())),
}
_SHOWN = ["looic", "looic_diff", "se_diff", "ppp", "brmsea", "bcfi", "srmr"]


@dataclass(frozen=True, repr=False, eq=False)
class Invariance:
    """What `invariance` returns.

    Attributes
    ----------
    table : pandas.DataFrame
        The columns of `compare`, with a row for each of ``configural``, ``metric``, ``scalar`` and
        ``strict``, in that order.
    fits : dict of str to xarray.DataTree
        By the same names. A step that finds nothing more to hold equal repeats the fit before it.
    """

    table: pd.DataFrame
    fits: dict[str, xr.DataTree]

    def __repr__(self) -> str:
        shown = self.table[[name for name in _SHOWN if name in self.table]]
        digits = {name: 1 if name in _SHOWN[:3] else 3 for name in shown}
        notes = [
            f"The {later} model is the {earlier} one: these items have nothing more to hold equal."
            for earlier, later in itertools.pairwise(self.fits)
            if self.fits[earlier] is self.fits[later]
        ]
        return "\n".join([shown.round(digits).to_string(), *notes])


def invariance(
    syntax: Syntax,
    data: pd.DataFrame,
    *,
    group: str,
    family: PerResponse[str] = None,
    **options: Any,
) -> Invariance:
    """Test whether factors are measured alike in several groups.

    Four models hold more and more equal across the groups: nothing (``configural``); the loadings,
    and any thresholds (``metric``); the intercepts too (``scalar``), which allows comparing the
    factors' means; and the residual variances and dispersions too (``strict``).

    Parameters
    ----------
    syntax, data, group, family
        As in `cfa`. The text is one for all groups, and may have ``efa()`` blocks and levels.
    **options
        Other arguments of `cfa` or of `sample`. ``group_partial`` lists the parameters that stay
        free, for partial invariance, and ``group_equal`` further classes that all four models hold
        equal. Without ``draws`` or ``ess``, each fit runs to ``ess=400``.

    Returns
    -------
    Invariance
        Pass the first of its ``fits`` that is clearly worse to `modification_indices`, to see
        which equalities fail.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils, text = mlfa.datasets.holzinger_swineford(), "f =~ x1 + x2 + x3; g =~ x4 + x5 + x6"
    >>> result = mlfa.invariance(text, pupils, group="school", random_seed=1, progressbar=False)
    >>> print(result.table.loc["scalar", "looic"] > result.table.loc["metric", "looic"])
    True
    """
    of_model, of_sampler = _split(options)
    request = TextModel(
        "cfa", syntax, data, group=required_column(group, "group"), family=family, **of_model
    )
    if any(section.group is not None for section in parse(syntax).sections):
        raise ModelError("invariance needs one model text for all groups, without 'group:' blocks.")
    with collecting():
        configural = blueprint_of(replace(request, group_partial=()).build()).formulation.table
    refuse_survey(configural)
    if len(configural.groups) < 2:
        raise ModelError(f"invariance needs two or more groups, and {group!r} has one.")
    # All four are built first, so that a mistake shows before anything is sampled.
    models, said = {}, set[str]()
    for step, arguments in _steps(request, configural).items():
        with collecting() as warnings:
            models[step] = arguments.build()
        _pass_on(warnings, step, said)
    rng, fits = generator(of_sampler.pop("random_seed", None)), dict[str, xr.DataTree]()
    distinct: dict[object, xr.DataTree] = {}
    for step, model in models.items():
        rows = blueprint_of(model).formulation.table.rows
        if (pattern := tuple((row.parameter, row.value) for row in rows)) not in distinct:
            with collecting() as warnings:
                distinct[pattern] = sample(model, random_seed=rng, **of_sampler)
            _pass_on(warnings, step, set())
        fits[step] = distinct[pattern]
    table = compare(fits, progressbar=of_sampler.get("progressbar", True))
    return Invariance(table.loc[list(fits)], fits)


def _split(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the options for the factory, and those for `sample`."""
    of_sampler = list(inspect.signature(sample).parameters)[1:]
    of_model = [x.name for x in fields(TextModel) if x.name not in ("factory", "syntax", "data")]
    for name in options:
        if name.startswith("wiggle"):
            raise ModelError("invariance holds parameters exactly equal. Pass wiggle= to cfa.")
        if name not in of_sampler + of_model:
            hint = suggestion(name, of_sampler + of_model)
            raise ModelError(f"Neither cfa nor sample has the argument {name!r}.{hint}")
    length = {} if "draws" in options else {"ess": USUAL_ESS}
    return (
        {name: value for name, value in options.items() if name in of_model},
        length | {name: value for name, value in options.items() if name in of_sampler},
    )


def _steps(request: TextModel, configural: Table) -> dict[str, TextModel]:
    """Return each step's arguments, with only the classes and exemptions that apply to it."""
    class_of = {
        x: group_class(configural, row)
        for row in configural.rows
        for x in partial_names(configural, row)
    }
    equal, partial = (
        names(request.group_equal, "group_equal"),
        names(request.group_partial, "group_partial"),
    )
    if stepped := [
        x for classes in _ADDED_CLASSES.values() for x in classes if {x, "all"} & {*equal}
    ]:
        raise ModelError(
            f"invariance itself holds {stepped[0]!r} equal, at its own step. Leave it out."
        )
    # Equal intercepts identify the means of the items' own factors, and not of those above them.
    higher_order = {
        configural.name(configural.rows[position]): 0.0
        for node in (
            (*x.block, x.lhs)
            for x in configural.rows
            if x.op == "=~" and configural.is_latent(x.block, x.rhs)
        )
        if configural.rows[position := configural.intercept_rows[node]].zero
    }
    steps = {}
    for step, classes in _ADDED_CLASSES.items():
        equal = equal + [name for name in classes if name in class_of.values()]
        # A name that the model lacks is passed on, for the factory to refuse.
        exempt = [x for x in partial if class_of.get(compact(x), "") in ("", *equal)]
        fixed = higher_order | dict(request.fixed or {}) if higher_order else request.fixed
        steps[step] = replace(request, group_equal=equal, group_partial=exempt, fixed=fixed)
    return steps


def _pass_on(warnings: list[Warning], step: str, said: set[str]) -> None:
    """Issue the warnings that have not been `said`, each with its model's name."""
    for warning in (x for x in warnings if str(x) not in said):
        said.add(str(warning))
        where = " That fit is among the result's .fits." * ("(fit" in str(warning))
        warn(f"In the {step} model: {warning}{where}", type(warning))  # type: ignore[arg-type]
