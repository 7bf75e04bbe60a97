"""The free parameters as unconstrained coordinates, with which every NUTS target begins.

Each free parameter has one coordinate on the real line. A transform takes it inside the parameter's
bounds, which gives its raw variable: the PyMC variable that has the prior, in standard units. The
raw variables give the values of the working table, which is the parameter table as the sampler
parameterises it. `Parameterization.report` turns those into the values that a fit reports.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from pymlfa.errors import advice, listing
from pymlfa.kernels.gaussian.posterior import constrain_draws, prior_of_draws
from pymlfa.kernels.jit import Reals
from pymlfa.kernels.pack import Pack
from pymlfa.kernels.parameters import densities
from pymlfa.parameterization.packing import transform_of
from pymlfa.parameterization.signs import sharing_loadings
from pymlfa.parameterization.transformation import Parameterization
from pymlfa.parameterization.unknowns import Unknown
from pymlfa.spec.loops import Loop, feedback_loops
from pymlfa.spec.table import PREDICTOR_MODEL, Row
from pymlfa.structure.blocks import weights_by_parameter
from pymlfa.structure.posterior_variables import to_variables
from pymlfa.structure.scaling import Node

SIGN_REFERENCE = "sign_reference"
"""The name of the PyMC data variable that holds the direction to which factors are aligned."""
# A default prior matters if it gives more than this share of the posterior's precision, or moves
# its mean by more than so many posterior sds.
_MOST_PRECISION_SHARE = 0.2
_MOST_SHIFT_IN_SDS = 0.3


class LoopCoordinates(NamedTuple):
    """Where a feedback loop's parameters stand among a target's coordinates."""

    loop: Loop
    paths: list[int]
    """The coordinates that its paths depend on."""
    negations: list[Reals]
    """For each variable, the signs by which the parameters' coordinates negate its equation."""


@dataclass(frozen=True)
class ParameterSpace:
    """The map from the coordinates to the raw variables and the table, and its symmetries."""

    parameterization: Parameterization
    data: Pack
    """Packed arrays that hold at least the priors and the model's structure."""

    @cached_property
    def start(self) -> Reals:
        """The coordinates of the starting values."""
        parameterization = self.parameterization
        start = np.array(
            [
                _coordinate(unknown, parameterization.raw_start(unknown))
                for unknown in parameterization.unknowns
            ]
        )
        start[parameterization.covariances.constructed] = 0.0
        return start

    @cached_property
    def _reversible(self) -> np.ndarray:
        """Which coordinates negate their parameter when they are negated."""
        return np.array(
            [
                unknown.lower + unknown.upper == -2 * unknown.origin / unknown.unit
                or unknown.lower == -unknown.upper
                for unknown in self.parameterization.unknowns
            ]
        )

    @cached_property
    def sign_flips(self) -> list[Reals]:
        """Signs of the coordinates that negate a set of factors, for each set whose sign matters.

        It does where a prior or a constraint makes the density asymmetric.
        """
        parameterization, flips = self.parameterization, self.parameterization.working_flips
        symmetric = {tuple(member) for member in flips.members}
        sign_flips = []
        for latents in sharing_loadings(parameterization.table, flips.scaling):
            member = np.isin(np.arange(flips.scaling.none + 1), latents).astype(np.float64)
            signs = flips.scaling.apply(np.ones(len(parameterization.start)), 1 - 2 * member)
            signs = np.where(
                self._reversible, signs[[unknown.row for unknown in parameterization.unknowns]], 1.0
            )
            loadings = [
                parameterization.table.rows[unknown.row].op == "=~"
                for unknown in parameterization.unknowns
            ]
            pinned = any(flips.scaling.latents[k] in parameterization.table.pinned for k in latents)
            if tuple(member) not in symmetric and (signs[loadings] < 0).any() and not pinned:
                sign_flips.append(signs)
        return sign_flips

    @cached_property
    def loops(self) -> list[LoopCoordinates]:
        """The feedback loops that have a free path."""
        table = self.parameterization.table
        weights = weights_by_parameter(table)
        loops: list[LoopCoordinates] = []
        for loop in feedback_loops(table):
            paths = sorted({number for row, number, _ in weights if row in loop.rows})
            # Groups that share all of a loop's paths need one search between them.
            if paths and all(paths != earlier.paths for earlier in loops):
                negations = [self._negation((*loop.block, name)) for name in loop.variables]
                loops.append(LoopCoordinates(loop, paths, negations))
        return loops

    def _negation(self, variable: Node) -> Reals:
        """Return the signs that negate the paths into a variable, and its residual covariances."""
        table = self.parameterization.table

        def in_equation(row: Row) -> bool:
            if row.block != variable[:2]:
                return False
            if row.is_covariance:
                return variable[2] in row.variables
            return row.is_path and row.effect == variable[2]

        negated = [
            any(in_equation(table.rows[position]) for position in positions)
            for positions in table.parameters.values()
        ]
        return np.where(self._reversible & negated, -1.0, 1.0)

    def constrain(self, draws: Reals) -> tuple[Reals, Reals]:
        """Return the raw variables and the working table's values, for any leading axes."""
        flat = np.array(draws.reshape(-1, draws.shape[-1]), order="C")
        raw, values = np.empty_like(flat), np.empty((len(flat), len(self.parameterization.start)))
        constrain_draws(flat, *self.data, raw, values)
        return raw.reshape(draws.shape), values.reshape(*draws.shape[:-1], -1)

    def log_prior(self, draws: Reals) -> tuple[Reals, Reals]:
        """Return the coordinates' log prior and its gradient, for any leading axes.

        It is minus infinity where the values describe no distribution.
        """
        flat = np.array(draws.reshape(-1, draws.shape[-1]), order="C")
        log_priors, gradients = np.empty(len(flat)), np.zeros_like(flat)
        prior_of_draws(flat, *self.data, log_priors, gradients)
        return log_priors.reshape(draws.shape[:-1]), gradients.reshape(draws.shape)

    def aligned(self, draws: Reals, mode: Reals) -> Reals:
        """Return the coordinates with each factor turned to the sign that it has at the mode."""
        return draws * self._signs(self.constrain(draws)[1], self.constrain(mode)[1])

    def variables(self, draws: Reals, mode: Reals) -> dict[str, Reals]:
        """Return the PyMC model's named and raw variables, with the factors' signs of the mode."""
        parameterization = self.parameterization
        raw, values = self.constrain(draws)
        reference = self.constrain(mode)[1]
        named = to_variables(
            parameterization.threshold_transform.reported,
            parameterization.report(values, reference),
        )
        raw = self._aligned_raw(raw, values, reference)
        return named | {
            name: raw[..., numbers] for name, numbers in parameterization.raw_variables.items()
        }

    def coordinates(
        self, variables: Mapping[str, Reals], choose: Callable[[Reals], Reals]
    ) -> Reals:
        """Invert `variables` at one point. `choose` picks that from each raw variable's draws."""
        parameterization, raw = self.parameterization, np.empty(len(self.start))
        for name, numbers in parameterization.raw_variables.items():
            raw[numbers] = choose(variables[name])
        x = np.array(list(map(_coordinate, parameterization.unknowns, raw)))
        # The raw variables behind a Cholesky factor are unconstrained already.
        constructed = parameterization.covariances.constructed
        x[constructed] = raw[constructed]
        return x

    def _signs(self, values: Reals, reference: Reals) -> Reals:
        """Return -1 for each parameter that changes sign when its factors take the reference's."""
        flips = self.parameterization.working_flips
        signs = flips.signs(values, flips.direction(reference))
        rows = [unknown.row for unknown in self.parameterization.unknowns]
        return flips.scaling.apply(np.ones(values.shape[-1]), signs)[..., rows]

    def _aligned_raw(self, raw: Reals, values: Reals, reference: Reals) -> Reals:
        """Flip the raw variables with their factors, so that ArviZ's diagnostics of them hold."""
        parameterization, signs = self.parameterization, self._signs(values, reference)
        # A correlation with a beta prior has its raw variable on (0, 1), and flips about 0.5.
        centre = np.array(
            [
                0.5 * (unknown.quantity == "correlation" and unknown.origin != 0)
                for unknown in parameterization.unknowns
            ]
        )
        centre[parameterization.covariances.constructed] = 0.0
        return np.where(signs < 0, 2 * centre - raw, raw)

    def cautions(self, variables: Mapping[str, Reals], asked_only: bool = False) -> list[str]:
        """Name the default normal priors that shape the posterior more than a default should.

        With `asked_only`, the rows that merely model a predictor are passed over.
        """
        parameterization, names = self.parameterization, []
        for name, numbers in parameterization.raw_variables.items():
            for draws, number in zip(np.moveaxis(variables[name], -1, 0), numbers, strict=True):
                unknown = parameterization.unknowns[number]
                row = parameterization.table.rows[unknown.row]
                skipped = (
                    row.prior or row.prior_scale or (asked_only and row.rule == PREDICTOR_MODEL)
                )
                if unknown.prior.family == "normal" and not skipped:
                    centre, scale = unknown.raw_prior.arguments
                    # A pivot's prior peaks away from 0.
                    centre += np.sign(draws.mean()) * scale * unknown.pivot_power**0.5
                    share, distance = draws.std() / scale, abs(draws.mean() - centre) / scale
                    if share**2 > _MOST_PRECISION_SHARE or share * distance > _MOST_SHIFT_IN_SDS:
                        names.append(parameterization.threshold_transform.name(unknown.row))
        if not names:
            return []
        how = advice(python="; parameters() lists these", command_line=", given with --priors")
        return [
            f"The default priors noticeably shape the estimates of {listing(names, most=5)}, about "
            f"which the data say little. Compare with priors of your own{how}."
        ]

    def references(self, mode: Reals) -> dict[str, Reals]:
        """Return the value of the graph's data variable that gives factors the mode's signs."""
        direction = self.parameterization.direction(self.constrain(mode)[1])
        return {SIGN_REFERENCE: direction} if len(direction) else {}


def _coordinate(unknown: Unknown, raw: float) -> float:
    """Invert the kernel's transform, for a value moved inside the bounds if need be."""
    transform = transform_of(unknown)
    if transform == densities.IDENTITY:
        return raw
    if transform == densities.INTERVAL:
        share = (raw - unknown.lower) / (unknown.upper - unknown.lower)
        return float(special.logit(share if 0 < share < 1 else np.clip(share, 0.1, 0.9)))
    distance = unknown.upper - raw if transform == densities.BELOW else raw - unknown.lower
    distance = distance if distance > 0 else densities.KNEE
    if transform == densities.LOGARITHM:
        return float(np.log(distance))
    return float(distance + densities.KNEE * np.log(-np.expm1(-distance / densities.KNEE)))
