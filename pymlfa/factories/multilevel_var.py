"""Build the multilevel vector autoregression, with latent centring (Hamaker and others, 2018)."""

import itertools
from collections.abc import Mapping

import pandas as pd
import pymc as pm

from pymlfa.arguments import Names, count, flag, names
from pymlfa.data.columns import as_frame, column
from pymlfa.data.occasions import Duration
from pymlfa.errors import ModelError, listing
from pymlfa.factories.arguments import note_no_effect, one_column, required_column
from pymlfa.factories.pipeline import assemble
from pymlfa.factories.responses import ResponseOptions
from pymlfa.factories.time import TimeOptions
from pymlfa.spec.defaults import Conventions
from pymlfa.spec.limits import MAX_LAG
from pymlfa.spec.parser import lag_name
from pymlfa.spec.program import Program, Section, Term
from pymlfa.spec.table import LOG_VARIANCE, WITHIN


def multilevel_var(
    data: pd.DataFrame,
    *,
    variables: Names,
    time: str,
    person: str | None = None,
    lags: int = 1,
    random_lags: bool = True,
    random_variances: bool = False,
    correlate_effects: bool = False,
    covariates: Names = (),
    group: str | None = None,
    time_step: Duration | None = None,
    breaks: Duration | None = None,
    priors: Mapping[str, str] | None = None,
    fixed: Mapping[str, float] | None = None,
) -> pm.Model:
    """Build a vector autoregression in which each person has their own means and lagged effects.

    Each variable is regressed on the lagged values of every variable, centred on the person's
    latent means. The innovations covary, and so do the persons' means. `networks` and
    `plot_networks` show the temporal, contemporaneous and between-person networks.
    A person's effect of ``lag(x)`` on ``y`` is named ``y on lag(x)``, and the logarithm of their
    innovation variance ``log variance of y``.

    Parameters
    ----------
    data : pandas.DataFrame
        A row for each person and occasion, in any order. Missed occasions need no row.
    variables : list of str
        They are treated as continuous. For ordinal items, write a dynamic factor with `sem`.
    time : str
        The column of each row's time, in numbers or timestamps.
    person : str, optional
        The column of the persons' labels. Without it the rows are one person's.
    lags : int, default 1
        The longest lag.
    random_lags : bool, default True
        Let the lagged effects differ between persons.
    random_variances : bool, default False
        Let the innovation variances differ too. The innovations' correlations never do.
    correlate_effects : bool, default False
        Let all random effects covary, and not only the means. That needs many persons.
    covariates : list of str, optional
        Traits of the persons, which explain their means and every random effect.
    group, time_step, breaks, priors, fixed
        As in `sem`.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> diary = mlfa.datasets.simulate_diary(random_seed=1)
    >>> both = ["stress", "mood"]
    >>> model = mlfa.multilevel_var(diary, variables=both, person="person", time="day")
    >>> model.coords["regression"][:2]
    ('stress ~ lag(stress)', 'stress ~ lag(mood)')
    """
    frame, person = as_frame(data), one_column(person, "person")
    listed, traits = (
        list(dict.fromkeys(names(*x)))
        for x in ((variables, "variables"), (covariates, "covariates"))
    )
    if not listed or count(lags, "lags") > MAX_LAG:
        raise ModelError(f"Name at least one column in variables=, and at most {MAX_LAG} lags.")
    if both := [name for name in traits if name in listed]:
        raise ModelError(f"{listing(both)} cannot be both a variable and a covariate.")
    for name in (*listed, *traits):
        column(frame, name)
    is_random = flag(random_lags, "random_lags") and person is not None
    program = Program(lags={lag_name(x, k + 1): (x, k + 1) for k in range(lags) for x in listed})
    within = [
        Term(y, "~", x, {"rv": (f"{y} on {x}",)} if is_random else {})
        for y, x in itertools.product(listed, program.lags)
    ]
    within += _covariances(listed)
    if flag(random_variances, "random_variances"):
        within += [Term(y, LOG_VARIANCE, "", {"rv": (f"log variance of {y}",)}) for y in listed]
    effects = listed + [term.random for term in within if term.random]
    between = [Term(x, "~~", x) for x in effects] + [
        Term(y, "~", x) for y in effects for x in traits
    ]
    between += _covariances(effects if flag(correlate_effects, "correlate_effects") else listed)
    if person is None and (traits or random_variances):
        raise ModelError("covariates and random_variances need several persons. Name person=.")
    if correlate_effects and (person is None or effects == listed):
        note_no_effect("correlate_effects=True", "without random lags or variances")
    program.sections = (
        [Section(level=WITHIN, terms=within), Section(level=person, terms=between)]
        if person
        else [Section(terms=within)]
    )
    return assemble(
        program,
        frame,
        Conventions(correlate_outcomes=False),
        cluster=person,
        group=one_column(group, "group"),
        responses=ResponseOptions("gaussian"),
        priors=priors,
        fixed=fixed,
        marginalize=True,
        time=TimeOptions(required_column(time, "time"), time_step, breaks),
        options={"factory": "multilevel_var"},
    )


def _covariances(variables: list[str]) -> list[Term]:
    return [Term(a, "~~", b) for a, b in itertools.combinations(variables, 2)]
