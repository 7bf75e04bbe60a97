"""The map from the sampled parameters to the values of the user's table.

The sampler works on a *working table*, which has the user's rows and likelihood but is easier to
sample: thresholds are replaced by gaps (`thresholds.py`), and factors may have other scales
(`factor_scaling.py`). Each of its free parameters is sampled as a *raw* value of size near 1
(`unknowns.py`). To *report* a draw is to restore the factors' scales, align their signs, and
restore the thresholds, in that order.

Arrays of `values` have one entry for each table row on their last axis. A parameter's *number* is
its position in `table.parameters`, and a block is one group at one level.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymlfa.data.dataset import Dataset
from pymlfa.data.moments import Moments
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.kernels.pack import index_table
from pymlfa.parameterization.covariance_blocks import CovarianceBlocks, split_covariances
from pymlfa.parameterization.factor_scaling import FactorScaling, choose_factor_scaling
from pymlfa.parameterization.signs import Flips, find_flips
from pymlfa.parameterization.starts import Guess, fit_intercepts
from pymlfa.parameterization.thresholds import ThresholdTransform
from pymlfa.parameterization.units import Units
from pymlfa.parameterization.unknowns import Unknown, build_unknowns
from pymlfa.parameterization.valid_start import valid_start
from pymlfa.spec.hierarchical import ESTIMATED, describe_hierarchical, fixed_mean, is_lognormal
from pymlfa.spec.matrix_priors import LKJ
from pymlfa.spec.table import PRIOR_MEAN, BlockKey, Row, Table
from pymlfa.spec.wiggle import has_difference_prior
from pymlfa.structure.blocks import Block, build_blocks

_RAW_NAMES = {
    "mean": "means",
    "correlation": "correlations",
    "sd": "sds",
    "var": "variances",
    "prec": "precisions",
}
CHOLESKY_VARIABLE, WISHART_VARIABLE = "raw_cholesky", "raw_wishart_variances"


@dataclass(frozen=True)
class Parameterization:
    """All that is decided about a model's parameters before sampling."""

    threshold_transform: ThresholdTransform
    factor_scaling: FactorScaling
    """Its reported table is the working table of `threshold_transform`."""
    blocks: dict[BlockKey, Block]
    design_means: dict[BlockKey, Reals]
    """For each block, a 1 and then the sample means of its predictors."""
    unknowns: list[Unknown]
    """One for each free parameter of the working table."""
    covariances: CovarianceBlocks
    reported_flips: Flips
    working_flips: Flips
    start: Reals
    """A valid value for every row of the working table."""

    @property
    def table(self) -> Table:
        """The working table."""
        return self.factor_scaling.working

    def variance_rows(self, unknown: Unknown) -> list[int]:
        """Return the rows of a covariance's two variances, and [0, 0] for any other parameter."""
        row = self.table.rows[unknown.row]
        return self.table.variance_pair(row) if row.is_covariance else [0, 0]

    def raw_start(self, unknown: Unknown) -> float:
        """Return a parameter's raw starting value, which may lie on or beyond a bound.

        If that is far in the tail of a user's prior, the prior's median is returned instead.
        """
        row, value = self.table.rows[unknown.row], self.start[unknown.row]
        if unknown.quantity == "mean":
            return 0.0
        if unknown.quantity == "deviation":
            value = self._deviation(row, value)
        elif row.rule == ESTIMATED:
            value = self._start_of_mean(row) if row.op == PRIOR_MEAN else value * unknown.unit
        elif row.is_covariance:
            value /= np.sqrt(self.start[self.variance_rows(unknown)].prod())
        elif row.is_variance:
            value = max(value, 1e-4 * unknown.unit ** (1 / unknown.power)) ** unknown.power
        raw = (value - unknown.origin) / unknown.unit
        if row.prior and row.start is None:
            low, high = unknown.bulk
            raw = raw if low < raw < high else unknown.raw_prior.quantiles(0.5)[0]
        return float(raw)

    def _deviation(self, row: Row, value: float) -> float:
        """Return how far a row's starting value, or its logarithm, lies from its prior's centre."""
        table = self.table
        centre = [table.home_row(key) for key in row.prior_centre]
        if has_difference_prior(row):
            return float(value - self.start[centre].mean())
        mean = self._start_of_mean(table.rows[centre[0]]) if centre else fixed_mean(row)
        return _on_scale_of_prior(row, value) - mean

    def _start_of_mean(self, mean: Row) -> float:
        """Return the start of a hierarchical prior's mean, which is the mean of its paths'."""
        starts = zip(self.table.rows, self.start, strict=True)
        paths = [_on_scale_of_prior(*x) for x in starts if mean.parameter in x[0].prior_centre]
        return float(np.mean(paths)) if paths else 0.0

    @cached_property
    def row_constants(self) -> Reals:
        """For each row, what is added to its terms: a fixed value, or its prior's fixed mean."""
        return np.array([fixed_mean(row) if row.free else row.value for row in self.table.rows])

    @cached_property
    def lognormal_rows(self) -> Ints:
        """The rows whose constant and terms add up to their logarithm."""
        return np.flatnonzero([is_lognormal(row) for row in self.table.rows])

    @cached_property
    def anchors(self) -> tuple[Ints, Ints]:
        """Two index tables for the intercepts that are sampled as the means that they imply.

        The first has a line for each such parameter: its row, its group, and its variable's
        position at each level or -1. The second has a line for each of those parameters' rows: the
        row, the line in the first table, the group, the level and the variable's position. The
        kernels read them as `ANCHORS` and `ANCHORED_ROWS`.
        """
        anchors: list[tuple[int, ...]] = []
        anchored = []
        for unknown, positions in zip(self.unknowns, self.table.parameters.values(), strict=True):
            if unknown.quantity != "mean":
                continue
            for position in positions:
                row = self.table.rows[position]
                variable = self.blocks[row.block].position[row.lhs]
                anchored.append((position, len(anchors), *row.block, variable))
            home = self.table.rows[unknown.row]
            levels = [block for key, block in self.blocks.items() if key[0] == home.group]
            at = [b.observed.index(home.lhs) if home.lhs in b.observed else -1 for b in levels]
            anchors.append((unknown.row, home.group, *at))
        return index_table(anchors, 2 + len(self.table.levels)), index_table(anchored, 5)

    @cached_property
    def prior_scales(self) -> dict[int, int]:
        """For each parameter with a hierarchical prior, the parameter that is that prior's sd."""
        keys, rows = list(self.table.parameters), [self.table.rows[u.row] for u in self.unknowns]
        return {k: keys.index(row.prior_scale) for k, row in enumerate(rows) if row.prior_scale}

    @cached_property
    def raw_variables(self) -> dict[str, list[int]]:
        """The names of the PyMC model's free variables, each with its parameters' numbers.

        Parameters share a variable if they have the same kind, prior family, truncated sides and
        hierarchical scale.
        """
        constructed, wishart = self.covariances.constructed, [*self.covariances.wishart_variances]
        shapes: dict[tuple[str, str, bool, bool, int | None], list[int]] = {}
        others = set(range(len(self.unknowns))) - {*constructed, *wishart}
        # A hierarchical prior comes after its sd.
        for number in sorted(others, key=lambda k: (k in self.prior_scales, k)):
            unknown = self.unknowns[number]
            name = _RAW_NAMES.get(unknown.quantity, self.table.rows[unknown.row].kind)
            name = "pivots" if unknown.pivot_power else name
            least, most = unknown.raw_prior.support
            shape = (name, unknown.prior.family, unknown.lower > least, unknown.upper < most)
            shapes.setdefault((*shape, self.prior_scales.get(number)), []).append(number)
        variables: dict[str, list[int]] = {}
        for position, ((name, *_), numbers) in enumerate(shapes.items()):
            earlier = sum(other[0] == name for other in list(shapes)[:position])
            variables[f"raw_{name}" + (f"_{earlier + 1}" if earlier else "")] = numbers
        # An inverse Wishart's variances come after its correlations, on which they depend.
        last = {CHOLESKY_VARIABLE: constructed, WISHART_VARIABLE: wishart}
        return variables | {name: numbers for name, numbers in last.items() if numbers}

    def report(self, values: Reals, reference: Reals) -> Reals:
        """Convert working values to reported ones, with signs aligned to `reference`.

        The reference is one set of working values, usually the posterior mode.
        """
        reported, signs = self.factor_scaling.to_reported(values)[0], self.signs(values, reference)
        return self.threshold_transform.restore(self.factor_scaling.scaling.apply(reported, signs))

    def signs(self, values: Reals, reference: Reals) -> Reals:
        """Return the sign that aligns each latent variable with `reference`, and a final 1."""
        reported = self.factor_scaling.to_reported(values)[0]
        return self.reported_flips.signs(reported, self.direction(reference))

    def direction(self, reference: Reals) -> Reals:
        """Return the products of loadings, at working values, to which signs are aligned."""
        return self.reported_flips.direction(self.factor_scaling.to_reported(reference)[0])


def _on_scale_of_prior(row: Row, value: float) -> float:
    """Return a path's value, or under a lognormal prior the logarithm of its size."""
    return float(np.log(abs(value) or 1.0)) if is_lognormal(row) else value


def parameterize(
    threshold_transform: ThresholdTransform, data: Dataset, moments: Moments, guess: Guess
) -> Parameterization:
    """Choose the working table, its priors, its covariance blocks and a valid start."""
    table = threshold_transform.working
    factor_scaling = choose_factor_scaling(table, guess, moments)
    working = factor_scaling.working
    blocks = build_blocks(working)
    unknowns = build_unknowns(Units(working, data, moments), guess)
    covariances = split_covariances(working, blocks, unknowns)
    start = valid_start(working, unknowns, covariances, _working_guess(factor_scaling, guess))
    return Parameterization(
        threshold_transform,
        factor_scaling,
        blocks,
        {key: data.design(block.predictors, key).mean(axis=0) for key, block in blocks.items()},
        unknowns,
        covariances,
        find_flips(table, factor_scaling.scaling, moments),
        find_flips(working, factor_scaling.scaling, moments),
        fit_intercepts(working, start, data, moments),
    )


def _working_guess(factor_scaling: FactorScaling, guess: Guess) -> Reals:
    """Convert the starting values to the factors' working scales."""
    with np.errstate(all="ignore"):
        values = factor_scaling.to_working(guess.values)
    # A start of 0 on a row that sets the working scale leaves nothing to convert.
    fallback = np.array([1.0 if row.is_variance else 0.5 for row in factor_scaling.working.rows])
    return np.where(np.isfinite(values), values, fallback)


def describe_priors(parameterization: Parameterization) -> list[tuple[str, str]]:
    """Return, for each reported row, its prior and the quantity that has that prior, as text."""
    factor_scaling, table = parameterization.factor_scaling, parameterization.table
    scale_of = {
        latent: rescaling for rescaling in factor_scaling.rescalings for latent in rescaling.latents
    }
    described = [("", "")] * len(table.rows)
    for unknown, positions in zip(
        parameterization.unknowns, table.parameters.values(), strict=True
    ):
        row, prior = table.rows[unknown.row], unknown.prior
        if not row.prior:
            prior = prior.rounded()
        subject = f"mean of {row.lhs}" if unknown.quantity == "mean" else unknown.quantity
        latents = [
            latent for latent, _ in factor_scaling.scaling.powers(unknown.row) if latent in scale_of
        ]
        conditions = {
            f"{table.names[rescaling.working_scale_rows[0]]} is {rescaling.working_value:.4g}": None
            for rescaling in map(scale_of.__getitem__, latents)
        }
        rescaling = next(
            (
                rescaling
                for rescaling in factor_scaling.rescalings
                if unknown.row in rescaling.reported_scale_rows
            ),
            None,
        )
        if rescaling is not None:
            # The row that is free only in the report shows the prior of its counterpart.
            positions = rescaling.working_scale_rows
            subject += f" of {table.names[unknown.row]}"
            if table.rows[positions[0]].is_variance and len(conditions) == 1:
                # The factor's sd is that loading's size, over the marker's fixed value.
                scaled = unknown.prior.in_units(
                    abs(factor_scaling.reported.rows[unknown.row].value)
                )
                prior, subject, conditions = (
                    replace(scaled, suffix="sd").rounded(),
                    "sd",
                    {},
                )
        if conditions and not row.is_covariance:
            subject += " when " + " and ".join(conditions)
        for position in positions:
            described[position] = _joint_prior(row) or (str(prior), subject)
    return parameterization.threshold_transform.describe(described)


def _joint_prior(row: Row) -> tuple[str, str] | None:
    """Describe a prior that a row shares with others, as the user stated it."""
    if row.prior_scale:
        return describe_hierarchical(row), "value"
    if has_difference_prior(row):
        return row.prior, "difference between any two groups or occasions"
    if row.matrix_prior:
        kind = "correlation" if row.matrix_prior.startswith(LKJ) else "covariance"
        return row.matrix_prior, f"{kind} matrix"
    return None
