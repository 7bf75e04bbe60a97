"""Rank models by their predictions of the same responses, on the same likelihood and units."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymlfa.arguments import Seed, count
from pymlfa.errors import ModelError, listing, warn
from pymlfa.kernels.jit import Reals
from pymlfa.results.criteria import information_criteria
from pymlfa.results.indices import indices_with_criteria
from pymlfa.results.pointwise import Likelihood, Pointwise, comparable_likelihood, pointwise
from pymlfa.results.posterior import Posterior

_LEADING_COLUMNS = ["looic", "looic_diff", "se_diff", "dic"]


def compare(
    fits: Mapping[str, xr.DataTree],
    *,
    likelihood: Likelihood | None = None,
    draws: int = 500,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Rank models of the same data by how well they would predict new data.

    All the criteria rest on one likelihood and one set of units. Marginal ones leave out a whole
    cluster at a time, of the outermost level that any of the models has. So models with and
    without a level can be compared.

    Parameters
    ----------
    fits : dict of str to xarray.DataTree
        Two or more fits of the same responses, in the same rows, by name.
    likelihood : {"marginal", "conditional"}, optional
        As in `fit_indices`. The default is marginal, unless some model has crossed clusters.
    draws : int, default 500
        The number of replicates behind each ``ppp``.
    random_seed : int or numpy.random.Generator, optional
        Without one, the same fits always give the same result.
    progressbar : bool, default True

    Returns
    -------
    pandas.DataFrame
        A row for each name, the lowest ``looic`` first. ``looic_diff`` is the excess over that
        lowest value, and ``se_diff`` its standard error over the units. A difference under 4, or
        under twice its standard error, does not decide. ``dic`` and the other results of
        `fit_indices` follow, with NaN where one does not apply. The table's corner and its
        ``attrs`` name the ``likelihood`` and the ``unit``, and ``attrs`` has each fit's
        ``integration_error``.

    Raises
    ------
    ModelError
        If the fits differ in their responses or rows, if a response is continuous in one and
        discrete in another, or if their clusters are crossed with each other.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.holzinger_swineford()
    >>> one = mlfa.cfa("general =~ x1 + x2 + x3 + x4 + x5 + x6", pupils)
    >>> two = mlfa.cfa("visual =~ x1 + x2 + x3; verbal =~ x4 + x5 + x6", pupils)
    >>> fits = {"one": mlfa.sample(one, random_seed=1, progressbar=False)}
    >>> fits["two"] = mlfa.sample(two, random_seed=1, progressbar=False)
    >>> list(mlfa.compare(fits, draws=100, progressbar=False).index)
    ['two', 'one']
    """
    if isinstance(fits, xr.DataTree) or not isinstance(fits, Mapping) or len(fits) < 2:
        raise ModelError("compare needs two or more fits by name, as in {'a': fit_a, 'b': fit_b}.")
    draws = count(draws, "draws")
    posteriors = {name: Posterior.of(fit) for name, fit in fits.items()}
    if likelihood is None:
        likelihood = comparable_likelihood(list(posteriors.values()))
    likelihoods = {name: pointwise(posterior, likelihood) for name, posterior in posteriors.items()}
    _check_same_responses(likelihoods)
    coarsest = _with_largest_units(likelihoods)
    indices, left_out = {}, {}
    for name, one in likelihoods.items():
        same_units = np.array_equal(one.unit_codes, coarsest.unit_codes)
        criteria = information_criteria(
            one, progressbar, None if same_units else coarsest.unit_codes
        )
        one.warn_if_imprecise(f"The clusters of {name!r}")
        if criteria.unreliable:
            warn(
                f"looic and waic are unreliable for {name!r}: {criteria.unreliable}. Read dic too."
            )
        indices[name] = indices_with_criteria(
            posteriors[name], criteria, draws, random_seed, progressbar
        )
        left_out[name] = criteria.left_out
    ranked = sorted(indices, key=lambda name: indices[name]["looic"])
    for name in ranked:
        differences = 2 * (left_out[ranked[0]] - left_out[name])
        indices[name] |= {
            "looic_diff": differences.sum(),
            "se_diff": np.sqrt(len(differences) * differences.var()),
        }
    table = pd.DataFrame([indices[name] for name in ranked], pd.Index(ranked, tupleize_cols=False))
    table = table[_LEADING_COLUMNS + [x for x in table if x not in _LEADING_COLUMNS]]
    conditional = any(one.likelihood == "conditional" for one in likelihoods.values())
    kind, unit = "conditional" if conditional else "marginal", coarsest.attributes["unit"]
    errors = {name: likelihoods[name].integration_error for name in ranked}
    table.attrs = {"likelihood": kind, "unit": unit, "integration_error": errors}
    table.columns.name = f"{kind}, by {unit}"
    return table


class _Response(NamedTuple):
    """A response as one fit's likelihood sees it."""

    values: Reals
    """The value in each row, and NaN where the likelihood has none."""
    continuous: bool
    categorical: bool
    spikes: tuple[float, ...]
    """The observed values that have a probability, though the response is continuous."""

    @property
    def observed(self) -> int:
        return int(np.isfinite(self.values).sum())

    def has_values_of(self, other: "_Response") -> bool:
        """Return whether the values agree. Categories may differ in their codes."""
        if self.categorical or other.categorical:
            return np.array_equal(pd.factorize(self.values)[0], pd.factorize(other.values)[0])
        return np.allclose(self.values, other.values, rtol=1e-12, atol=0, equal_nan=True)


def _responses(likelihood: Pointwise) -> dict[str, _Response]:
    """Return the responses by data column, so that a nominal one is not split into dummies."""
    table, responses = likelihood.posterior.table, {}
    for name in table.columns_of(likelihood.responses):
        values, family = table.column_codes(likelihood.responses, name), table.described(name)
        continuous = family is None or family.continuous
        spikes = tuple(x for x in (family.spikes if family else ()) if x in values)
        responses[name] = _Response(values, continuous, bool(family and family.categories), spikes)
    return responses


def _check_same_responses(likelihoods: Mapping[str, Pointwise]) -> None:
    """Raise unless every fit's likelihood is of the same values of the same responses."""
    (first_name, first), *others = ((x, _responses(y)) for x, y in likelihoods.items())
    for other_name, other in others:
        opening = f"{first_name!r} and {other_name!r} cannot be compared:"
        if unshared := sorted(set(first) ^ set(other)):
            raise ModelError(
                f"{opening} only one of them models {listing(unshared)}. Give both the same "
                "responses. A predictor counts as one if it is incomplete, or named at two levels. "
                "measurement_error conditions on its predictors, even on incomplete ones."
            )
        for name in first:
            if mismatch := _mismatch(name, first[name], other[name]):
                raise ModelError(f"{opening} {mismatch}")


def _mismatch(name: str, first: _Response, other: _Response) -> str:
    """Say how a response differs between two fits, if it does."""
    if len(first.values) != len(other.values):
        return (
            f"they have {len(first.values):,} and {len(other.values):,} rows. Fit both to the same "
            "rows."
        )
    if first.continuous != other.continuous:
        return (
            f"{name!r} is continuous in one and discrete in the other, and a density is no "
            "probability. Give it one kind of family in both, or judge each with ppc()."
        )
    if unshared := sorted(set(first.spikes) ^ set(other.spikes)):
        return (
            f"{name!r} = {unshared[0]:g} has a probability in one and a density in the other. "
            "Censor it in both, or judge each with ppc()."
        )
    if first.observed != other.observed:
        return (
            f"they model {first.observed:,} and {other.observed:,} values of {name!r}. It must "
            "have the same missing cells and the same level in both, and no group may leave it out."
        )
    if not first.has_values_of(other):
        return (
            f"their values of {name!r} differ. Fit both to the same rows, in the same order and "
            "units."
        )
    return ""


def _with_largest_units(likelihoods: Mapping[str, Pointwise]) -> Pointwise:
    """Return the likelihood whose units hold those of all the others."""
    name = min(likelihoods, key=lambda name: len(likelihoods[name].informative))
    for other_name, other in likelihoods.items():
        pairs = np.unique([other.unit_codes, likelihoods[name].unit_codes], axis=1)
        if pairs.shape[1] > len(other.informative):
            raise ModelError(
                f"{name!r} and {other_name!r} cannot be compared by their marginal likelihoods, "
                "since their clusters are crossed with each other. Use likelihood='conditional'."
            )
    return likelihoods[name]
