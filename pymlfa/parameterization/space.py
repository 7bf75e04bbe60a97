"""The free parameters as unconstrained coordinates, which every NUTS target begins with."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from pymlfa.errors import advice, listing
from pymlfa.kernels.gaussian.posterior import constrain_draws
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
    parameterization: Parameterization
    data: Pack
    """Packed arrays that hold at least the priors and the model's structure."""

    @cached_property
    def start(self) -> Reals:
        plan = self.parameterization
        start = np.array([_coordinate(u, plan.raw_start(u)) for u in plan.unknowns])
        start[plan.covariances.constructed] = 0.0
        return start

    @cached_property
    def _reversible(self) -> np.ndarray:
        """Which coordinates negate their parameter when they are negated."""
        return np.array(
            [
                u.lower + u.upper == -2 * u.origin / u.unit or u.lower == -u.upper
                for u in self.parameterization.unknowns
            ]
        )

    @cached_property
    def sign_flips(self) -> list[Reals]:
        """One for each set of factors whose sign makes a difference to the density."""
        plan, flips = self.parameterization, self.parameterization.working_flips
        symmetric = {tuple(member) for member in flips.members}
        sign_flips = []
        for latents in sharing_loadings(plan.table, flips.scaling):
            member = np.isin(np.arange(flips.scaling.none + 1), latents).astype(np.float64)
            signs = flips.scaling.apply(np.ones(len(plan.start)), 1 - 2 * member)
            signs = np.where(self._reversible, signs[[u.row for u in plan.unknowns]], 1.0)
            loadings = [plan.table.rows[u.row].op == "=~" for u in plan.unknowns]
            pinned = any(flips.scaling.latents[k] in plan.table.pinned for k in latents)
            if tuple(member) not in symmetric and (signs[loadings] < 0).any() and not pinned:
                sign_flips.append(signs)
        return sign_flips

    @cached_property
    def loops(self) -> list[LoopCoordinates]:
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
        """The signs that negate the paths into a variable, and its residual's covariances."""
        table = self.parameterization.table

        def in_equation(row: Row) -> bool:
            names = row.variables if row.is_covariance else [row.effect] * row.is_path
            return row.block == variable[:2] and variable[2] in names

        negated = [
            any(in_equation(table.rows[position]) for position in positions)
            for positions in table.parameters.values()
        ]
        return np.where(self._reversible & negated, -1.0, 1.0)

    def constrain(self, draws: Reals) -> tuple[Reals, Reals]:
        """Return the raw variables and the working table's values."""
        flat = np.array(draws.reshape(-1, draws.shape[-1]), order="C")
        raw, values = np.empty_like(flat), np.empty((len(flat), len(self.parameterization.start)))
        constrain_draws(flat, *self.data, raw, values)
        return raw.reshape(draws.shape), values.reshape(*draws.shape[:-1], -1)

    def variables(self, draws: Reals, mode: Reals) -> dict[str, Reals]:
        plan = self.parameterization
        raw, values = self.constrain(draws)
        reference = self.constrain(mode)[1]
        named = to_variables(plan.threshold_transform.reported, plan.report(values, reference))
        raw = self._aligned(raw, values, reference)
        return named | {name: raw[..., numbers] for name, numbers in plan.raw_variables.items()}

    def _aligned(self, raw: Reals, values: Reals, reference: Reals) -> Reals:
        """Flip the raw variables too, so that ArviZ's diagnostics of them mean something."""
        plan, flips = self.parameterization, self.parameterization.working_flips
        signs = flips.signs(values, flips.direction(reference))
        signs = flips.scaling.apply(np.ones(values.shape[-1]), signs)[
            ..., [u.row for u in plan.unknowns]
        ]
        centre = np.array(
            [0.5 * (u.quantity == "correlation" and u.origin != 0) for u in plan.unknowns]
        )
        centre[plan.covariances.constructed] = 0.0
        return np.where(signs < 0, 2 * centre - raw, raw)

    def cautions(self, variables: Mapping[str, Reals], asked_only: bool = False) -> list[str]:
        """Name the default priors that shape the posterior more than a default should."""
        plan, names = self.parameterization, []
        for name, numbers in plan.raw_variables.items():
            for draws, number in zip(np.moveaxis(variables[name], -1, 0), numbers, strict=True):
                unknown = plan.unknowns[number]
                row = plan.table.rows[unknown.row]
                skipped = (
                    row.prior or row.prior_scale or (asked_only and row.rule == PREDICTOR_MODEL)
                )
                if unknown.prior.family == "normal" and not skipped:
                    centre, scale = unknown.raw_prior.arguments
                    share, distance = draws.std() / scale, abs(draws.mean() - centre) / scale
                    if share**2 > _MOST_PRECISION_SHARE or share * distance > _MOST_SHIFT_IN_SDS:
                        names.append(plan.threshold_transform.name(unknown.row))
        if not names:
            return []
        how = advice(python="; parameters() lists these", command_line=", given with --priors")
        return [
            f"The default priors noticeably shape the estimates of {listing(names, most=5)}, about "
            f"which the data say little. Compare with priors of your own{how}."
        ]

    def references(self, mode: Reals) -> dict[str, Reals]:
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
