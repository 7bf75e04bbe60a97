"""Compute simple slopes: a predictor's direct effect at chosen values of its moderators.

An outcome's equation is a sum of coefficients times products of variables. The slope is its
derivative by the predictor, in each draw. A random slope is replaced by its own equation, so the
clusters' variables that explain it are moderators too.
"""

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymlfa.arguments import one_of
from pymlfa.errors import ModelError, listing, suggestion
from pymlfa.kernels.jit import Reals
from pymlfa.results.posterior import Level, Posterior, evenly
from pymlfa.results.summary import describe_draws
from pymlfa.spec.measurement import FUNCTIONS, Atom
from pymlfa.spec.table import BlockKey, Row
from pymlfa.structure.variances import implied_mean, implied_variances

type Point = Mapping[str, Any]
"""A number for each moderator, or the label of a category."""

_STEP = 1e-5
"""Of the central difference, in sds of the predictor."""
_DRAWS_FOR_MOMENTS = 200


def simple_slopes(
    fit: xr.DataTree,
    effect: str,
    *,
    at: Mapping[str, Any] | None = None,
    level: Level | None = None,
    ci_prob: float = 0.95,
) -> pd.DataFrame:
    """Estimate a predictor's effect at several values of the variables that moderate it.

    It works for products of any variables, and for a random slope that the clusters' variables
    explain. The slope is the direct effect in raw units, on the scale of any link.

    Parameters
    ----------
    fit : xarray.DataTree
    effect : str
        The outcome and the predictor, as in ``"y ~ x"``. Name a dummy as in ``"y ~ sex[girl]"``.
    at : mapping, optional
        From a moderator to its values, in its own units, or to labels of its categories. Moderators
        that it leaves out are held at their means. The default takes each one at its mean and one
        standard deviation to either side, or at each of its categories. An observed moderator's
        moments are the whole sample's, with any measurement error. A latent one's are the model's,
        in each group.
    level : str or int, optional
        For a predictor that has a part at several levels. The default is the lowest with a path.
    ci_prob : float, default 0.95

    Returns
    -------
    pandas.DataFrame
        A row for each combination of values, with a column for each moderator, and ``group`` if
        there are several. The columns of `summary` from ``mean`` follow. A moderator with the name
        of one of those gets the suffix ``_at``.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.holzinger_swineford()
    >>> model = mlfa.sem("x4 ~ x1 + ageyr + x1:ageyr", pupils)
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> mlfa.simple_slopes(fit, "x4 ~ x1", at={"ageyr": [12, 15]})["ageyr"].tolist()
    [12, 15]
    """
    posterior = Posterior.of(fit)
    records, columns = [], []
    for slope in read_slopes(posterior, effect, level, at):
        for point in slope.points(at):
            records.append((posterior.place(*slope.block)["group"], point))
            columns.append(slope.draws_at(point).reshape(posterior.by_chain.shape[:2]))
    described = describe_draws(np.stack(columns, axis=-1), ci_prob)
    groups = {"group": [group for group, _ in records]} if len(posterior.table.groups) > 1 else {}
    points = pd.DataFrame([point for _, point in records], range(len(records)))
    points = points.rename(columns=lambda x: f"{x}_at" if x in groups | described else x)
    return pd.concat([pd.DataFrame(groups), points], axis=1).assign(**described)


class _Term(NamedTuple):
    """A coefficient's row, and the variables that it multiplies with the block of each."""

    position: int
    atoms: tuple[tuple[Atom, BlockKey], ...]


@dataclass(frozen=True)
class Slope:
    """The terms of one group's equation that involve the predictor."""

    posterior: Posterior
    block: BlockKey
    predictor: str
    terms: list[_Term]

    @cached_property
    def moderators(self) -> dict[str, tuple[Atom, BlockKey]]:
        """The variables that the slope depends on. The predictor is one if it enters as a curve."""
        moderators: dict[str, tuple[Atom, BlockKey]] = {}
        for term in self.terms:
            of_predictor = [atom for atom, _ in term.atoms if atom.source == self.predictor]
            is_linear = len(of_predictor) == 1 and not of_predictor[0].function
            for atom, block in term.atoms:
                if atom.source != self.predictor or not is_linear:
                    moderators.setdefault(atom.variable, (atom, block))
        return moderators

    def categories(self, name: str) -> list[Hashable]:
        """List a moderator's categories, or none if it is a number."""
        if self.moderators[name][0].category is None:
            return []
        return list(pd.Categorical(self.posterior.model.data.frame[name].dropna()).categories)

    def column(self, name: str) -> Reals | None:
        """Return a moderator's observed values, or None if it or its part at a level is latent."""
        table, data = self.posterior.table, self.posterior.model.data
        if table.measurement and name in table.measurement.uncertain:
            return data.values.get(table.measurement.uncertain[name].columns[0])
        block = self.moderators[name][1]
        levels = [k for k in range(len(table.levels)) if (block[0], k, name) in table.variance_rows]
        if table.is_latent(block, name) or (len(levels) > 1 and not table.regression):
            return None
        values = data.values[name] if name in data.values else data.frame[name].to_numpy(float)
        level = block[1] if block[1] and not data.clusters[block[1] - 1].varies(values).any() else 0
        if data.survey is None:
            return values[data.clusters[level - 1].first_rows] if level else values
        groups = range(len(table.groups))
        return np.concatenate([values[data.representative_units((k, level))] for k in groups])

    def mean_and_sd(self, name: str) -> tuple[float, float]:
        """Return a numeric moderator's moments: the data's, or if it is latent the model's."""
        if (values := self.column(name)) is not None:
            return float(np.nanmean(values)), float(np.nanstd(values, ddof=1))
        block = self.moderators[name][1]
        draws = self.posterior.values[evenly(len(self.posterior.values), _DRAWS_FOR_MOMENTS)]
        paths, draws = self.posterior.model.averaged(draws)
        variances = implied_variances(paths, block, draws)[:, paths.blocks[block].position[name]]
        means = implied_mean(paths, block, draws, name)
        return float(means.mean()), float(np.sqrt(variances).mean())

    def points(self, at: Mapping[str, Any] | None) -> Iterator[dict[str, Any]]:
        """Yield each combination of the stated values, or of the default ones."""
        if at is None:
            at = {name: self.usual_values(name) for name in self.moderators}
        values = {x: self._checked(x, given) for x, given in at.items() if x in self.moderators}
        for combination in itertools.product(*values.values()):
            yield dict(zip(values, combination, strict=True))

    def usual_values(self, name: str) -> list[Any]:
        """Return a moderator's categories, its two values, or its mean and one sd either side."""
        if categories := self.categories(name):
            return categories
        column = self.column(name)
        if column is not None and len(distinct := np.unique(column[np.isfinite(column)])) == 2:
            return distinct.tolist()
        mean, sd = self.mean_and_sd(name)
        return [mean - sd, mean, mean + sd]

    def _checked(self, name: str, given: Any) -> list[Any]:
        values = list(given) if pd.api.types.is_list_like(given) else [given]
        if categories := self.categories(name):
            is_valid, wanted = all(x in categories for x in values), f"among {listing(categories)}"
        else:
            is_valid = all(pd.api.types.is_number(x) and np.isfinite(x) for x in values)
            wanted = "finite numbers"
        if not values or not is_valid:
            raise ModelError(f"In at, the values of {name!r} must be {wanted}.")
        return values

    @cached_property
    def _means(self) -> dict[str, float]:
        """The mean of each numeric moderator, and of each dummy."""
        frame = self.posterior.model.data.frame
        atoms = {x for term in self.terms for x, _ in term.atoms if x.variable in self.moderators}
        return {
            atom.source: self.mean_and_sd(atom.variable)[0]
            if atom.category is None
            else float((frame[atom.variable].dropna().astype(str) == atom.category).mean())
            for atom in atoms
        }

    @cached_property
    def _step(self) -> float:
        """The h of `draws_at`. Any will do where the predictor enters linearly."""
        is_curved = self.predictor in self.moderators
        return _STEP * self.mean_and_sd(self.predictor)[1] if is_curved else 1.0

    def draws_at(self, point: Point) -> Reals:
        """Return each draw's derivative of the outcome by the predictor x, at these moderators.

        It is the central difference (m(x + h) - m(x - h)) / 2h of the outcome's mean m.
        """

        def value(atom: Atom, shift: float) -> float:
            number = self._means.get(atom.source, 0.0)
            if atom.variable in point:
                given = point[atom.variable]
                number = given if atom.category is None else str(given) == atom.category
            number += shift * (atom.source == self.predictor)
            return FUNCTIONS[atom.function](number) if atom.function else number

        above, below = (
            np.array([math.prod(value(x, shift) for x, _ in term.atoms) for term in self.terms])
            for shift in (self._step, -self._step)
        )
        coefficients = self.posterior.values[:, [term.position for term in self.terms]]
        return coefficients @ (above - below) / (2 * self._step)


def read_slopes(
    posterior: Posterior, effect: object, level: Level | None, at: object
) -> list[Slope]:
    """Return the slope that `effect` names, for each group that has it.

    Refuse one that nothing moderates, and an `at` that names something else.
    """
    table = posterior.table
    outcome, tilde, predictor = (x.strip().strip("`") for x in str(effect).partition("~"))
    if not tilde:
        raise ModelError(f"effect must be written like 'y ~ x', and is {effect!r:.60}.")
    rows = {k: x for k, x in enumerate(table.rows) if x.is_path and x.effect == outcome}
    terms = [(x, term) for k, x in rows.items() if not x.absent for term in _terms(posterior, k)]
    atoms = dict.fromkeys(atom for _, term in terms for atom, _ in term.atoms)
    if len(dummies := [x.source for x in atoms if x.variable == predictor and x.category]) == 1:
        predictor = dummies[0]
    levels_with_part = {node[1] for node in table.variance_rows if node[2] == predictor}
    is_split = len(levels_with_part) > 1 and not table.regression
    wanted = None if level is None else posterior.level(level)
    by_block: dict[BlockKey, list[_Term]] = {}
    for row, term in terms:
        # A predictor with a part at several levels has a slope at each. Any other has one.
        levels = {block[1] if is_split else 0 for x, block in term.atoms if x.source == predictor}
        for number in (x for x in levels if not is_split or wanted in (None, x)):
            by_block.setdefault((row.group, number), []).append(term)
    if not by_block:
        known = [atom.source for atom in atoms]
        hint = f" Name one of {listing(dummies)}." if dummies else suggestion(predictor, known)
        raise ModelError(f"The model has no path from {predictor!r} to {outcome!r}.{hint}")
    lowest = min(block[1] for block in by_block)
    slopes = [Slope(posterior, x, predictor, by_block[x]) for x in by_block if x[1] == lowest]
    if not (known := list(dict.fromkeys(x for slope in slopes for x in slope.moderators))):
        hint = " For its part at another level, pass level=." if is_split else ""
        raise ModelError(
            f"Nothing moderates {outcome} ~ {predictor}, so summary has its one slope. Add a "
            f"product, as in '{outcome} ~ {predictor}:z'.{hint}"
        )
    if not isinstance(at, Mapping | None):
        raise ModelError("at must map each moderator to its values, as in {'z': [-1, 0, 1]}.")
    for name in at or ():
        one_of(name, known, "Each key of at")
    return slopes


def _terms(posterior: Posterior, position: int) -> Iterator[_Term]:
    """Yield a path's term, or for a random coefficient one for each term of its own equation."""
    table, row = posterior.table, posterior.table.rows[position]
    atoms = _atoms(posterior, row)
    if not row.random:
        yield _Term(position, atoms)
        return
    for level in table.random_levels(row):
        for k in table.blocks[row.group, level]:
            other = table.rows[k]
            is_term = (other.is_path or other.op == "~1") and not other.absent
            if is_term and other.effect == row.random:
                yield _Term(k, atoms + _atoms(posterior, other))


def _atoms(posterior: Posterior, row: Row) -> tuple[tuple[Atom, BlockKey], ...]:
    """Return the variables, dummies and functions of columns that a coefficient multiplies."""
    table, sources = posterior.table, posterior.model.data.sources
    described = table.measurement.terms if table.measurement else {}

    def parts(name: str) -> Sequence[Atom]:
        if table.is_latent(row.block, name):
            return [Atom(name)]
        return described.get(name) or [Atom(*part) for part in sources.get(name, [(name,)])]

    names = (name for name in (*row.causes, row.moderator) if name)
    return tuple((atom, row.block) for name in names for atom in parts(name))
