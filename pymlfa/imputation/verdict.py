"""Judge whether imputations are usable, by what an analysis of them would see.

The chains must have mixed in the statistics of the completed data, wherever the imputations move
those by enough to matter. And the imputed values must rest on data.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymlfa.errors import advice, listing
from pymlfa.kernels.jit import Reals
from pymlfa.results.mixing import mixing

_HIGHEST_R_HAT = 1.1
_LEAST_ESS, _ESS_PER_IMPUTATION = 50, 2
"""Draws that lie two autocorrelation times apart are nearly independent."""
_NEGLIGIBLE = 0.02
"""A statistic's mixing does not matter if the chains leave its mean a Monte Carlo variance of under
this share of its sampling variance. That would widen its interval by 1%."""
FEWEST_DRAWS = 20
"""Shorter chains cannot show that they have mixed."""
_FEWEST_OBSERVED = 10
_MOST_SPREAD = 3.0
"""The completed column's sd, over the observed values'."""


class Comparison(NamedTuple):
    """One column's values, with each cluster counted once."""

    observed: Reals
    imputed: Reals | None
    """Imputations x cells, or None for categories."""
    fewest_observed: int
    """In any group that has imputed values."""


def ess_for(m: int) -> float:
    """Return the effective sample size that `m` imputations need."""
    return max(_LEAST_ESS, _ESS_PER_IMPUTATION * m)


def diagnose_statistics(draws: Reals, standard_errors: Reals, wanted: float) -> pd.DataFrame:
    """Return the `ess` and `r_hat` of chains x draws x statistics, and whether each `is_slow`."""
    ess, r_hat = mixing(draws)
    matters = draws.var(axis=(0, 1)) / ess > _NEGLIGIBLE * standard_errors**2
    is_slow = matters & ((ess < wanted) | (r_hat > _HIGHEST_R_HAT))
    table = {"ess": ess, "r_hat": r_hat, "is_slow": is_slow | (draws.shape[1] < FEWEST_DRAWS)}
    return pd.DataFrame(table)


def diagnose_fit(fit: xr.DataTree, wanted: float) -> pd.DataFrame:
    """Return `diagnose_statistics` of a fit, indexed by the column that each is about."""
    draws = fit["posterior"]["statistics"].transpose("chain", "draw", ...).to_numpy()
    model = fit["model"].to_dataset()
    table = diagnose_statistics(draws, model["standard_error"].to_numpy(), wanted)
    return table.set_axis(pd.Index(model["about"].to_numpy(), name="column"))


def slow_columns(table: pd.DataFrame, wanted: float) -> tuple[list[str], str]:
    """Return the columns whose statistics are slow, worst first, and a finding about them."""
    slow = table[table["is_slow"]].sort_values("ess")
    columns, least, r_hat = list(slow.index.unique()), slow["ess"].min(), slow["r_hat"].max()
    longer = advice(
        python="Allow more draws or time", command_line="Raise --draws or --max-seconds"
    )
    if not (least < wanted or r_hat > _HIGHEST_R_HAT):
        return columns, f"The chains are too short to judge. {longer}."
    shortfalls = [
        *[f"the effective sample size is {least:.0f} of {wanted:.0f}"] * bool(least < wanted),
        *[f"R-hat reaches {r_hat:.2f}"] * bool(r_hat > _HIGHEST_R_HAT),
    ]
    return columns, (
        f"The chains have not mixed for {listing(columns)}: {', and '.join(shortfalls)}. "
        f"{longer}. If that does not help, the data say too little about such a column where it "
        "is missing, or others nearly determine it. Then state its order or a simple "
        "family, merge its rare categories, name it in derived= or asked_if=, or leave some "
        "columns out."
    )


@dataclass(frozen=True, repr=False)
class Verdict:
    """Whether imputations are usable. It is true if they are, and prints its reasons.

    Attributes
    ----------
    usable : bool
    columns : list of str
        The columns at fault.
    findings : list of str
        What is wrong with them, and what to do.
    table : pandas.DataFrame
        For each column, its ``missing`` cells, ``role``, ``distribution`` and possible ``values``,
        and the ranges of its ``observed`` and its ``imputed`` numbers.
        ``ess`` and ``r_hat`` are the worst among its statistics. They need not reach the
        targets where the imputations hardly move a statistic.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> scores = mlfa.datasets.simulate_growth(100, missing=0.1, random_seed=1)
    >>> mlfa.multiple_imputation(scores, 5, random_seed=1, progressbar=False).verdict.usable
    True
    """

    columns: list[str]
    findings: list[str]
    table: pd.DataFrame

    @property
    def usable(self) -> bool:
        return not self.findings

    def __bool__(self) -> bool:
        return self.usable

    @property
    def summary(self) -> str:
        """The verdict and its findings, without the table."""
        if self.usable:
            return "The imputations are usable."
        return "\n".join(["Do not use these imputations yet.", *(f"- {x}" for x in self.findings)])

    def __repr__(self) -> str:
        shown = self.table[(self.table["missing"] > 0) | (self.table["distribution"] != "")]
        formats = {"ess": "{:.0f}".format, "r_hat": "{:.2f}".format}
        parts = [self.summary, shown.to_string(formatters=formats, na_rep="", index_names=False)]
        looks_slow = (shown["ess"] < _LEAST_ESS) | (shown["r_hat"] > _HIGHEST_R_HAT)
        if harmless := [name for name in shown.index[looks_slow] if name not in self.columns]:
            parts.append(
                f"The slower mixing of {listing(harmless)} is too small to affect an analysis."
            )
        return "\n\n".join(parts if len(shown) else parts[:1])


def judge(
    fit: xr.DataTree,
    description: pd.DataFrame,
    m: int,
    comparisons: Mapping[str, Comparison],
    undefined: list[str],
) -> Verdict:
    """Give the verdict on `m` imputations. The `undefined` derived columns lack some values."""
    table = diagnose_fit(fit, ess_for(m))
    faults = [slow_columns(table, ess_for(m)), *_faults_of_values(comparisons)]
    faults.append(
        (
            undefined,
            f"The formula of {listing(undefined)} is undefined for some imputed values. "
            "Give its inputs bounds=.",
        )
    )
    faults = [(columns, finding) for columns, finding in faults if columns]
    at_fault = dict.fromkeys(itertools.chain(*(columns for columns, _ in faults)))
    worst = table.groupby("column").agg({"ess": "min", "r_hat": "max"})
    ranges = {
        name: [f"{values.min():.4g} to {values.max():.4g}" for values in (x.observed, x.imputed)]
        for name, x in comparisons.items()
        if x.imputed is not None
    }
    shown = pd.DataFrame.from_dict(ranges, orient="index", columns=["observed", "imputed"])
    by_column = description.join(shown.reindex(description.index, fill_value="")).join(worst)
    return Verdict(list(at_fault), [finding for _, finding in faults], by_column)


def _faults_of_values(comparisons: Mapping[str, Comparison]) -> Iterator[tuple[list[str], str]]:
    scarce = [name for name, x in comparisons.items() if x.fewest_observed < _FEWEST_OBSERVED]
    finding = (
        f"There are fewer than {_FEWEST_OBSERVED} observed values of {listing(scarce)}, in all or "
        "in a group, so the imputations rest on the priors. Merge small groups, or leave out what "
        "the analysis does not need."
    )
    yield scarce, finding
    wild = [
        name
        for name, (observed, imputed, _) in comparisons.items()
        if imputed is not None and name not in scarce
        if any(np.r_[observed, x].std() > _MOST_SPREAD * observed.std() for x in imputed)
    ]
    finding = (
        f"Some imputed values of {listing(wild)} lie so far beyond the observed ones that they "
        "more than triple the standard deviation. State bounds= or matching=."
    )
    yield wild, finding
