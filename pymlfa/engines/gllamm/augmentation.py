"""Sample a one-level model of probit and continuous items by data augmentation.

Given the items' latent responses the model is Gaussian. Its factors are then integrated out, and
its gradient needs only cross-products, however many rows, factors and residual covariances it has.
So Gibbs steps for the latent responses (Albert and Chib, 1993) alternate with NUTS for all the
parameters.

Fixed latent responses would leave the thresholds no room to move. So NUTS holds fixed each one's
relative position in its category instead, which is an ancillary augmentation (Yu and Meng, 2011).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from pymlfa.engines.base import AugmentedTarget
from pymlfa.engines.gllamm.latent_responses import (
    GroupIntervals,
    LatentResponses,
)
from pymlfa.engines.gllamm.layout import FIRST_QUADRATURE_LEVEL, Arrangement
from pymlfa.kernels.augmented.posterior import log_posterior
from pymlfa.kernels.callbacks import Density
from pymlfa.kernels.jit import Reals
from pymlfa.kernels.pack import pack
from pymlfa.numerics.whitening import maximize_whitened, whiten
from pymlfa.parameterization.space import ParameterSpace
from pymlfa.structure.observations import Observations

_EM_ROUNDS = 6
_GIBBS_STEPS_PER_ROUND = 3
_MOST_SWEEPS = 30
_LEAST_OBSERVED_SHARE = 1 / 3
"""Missing cells slow the Gibbs steps, and cost nothing where the factors are sampled instead."""


@dataclass(frozen=True)
class ProbitTarget(AugmentedTarget):
    """Its density is given `latents`, which `prepared` draws under parameters near the mode."""

    latents: LatentResponses
    mode: Reals

    def new_latents(self) -> LatentResponses:
        return LatentResponses(self.latents.groups, self.latents.data)

    @property
    def start(self) -> Reals:
        return self.mode

    def density(self) -> Density:
        return Density(log_posterior(), self.latents.data, np.zeros(self.count))

    def prepared(self, by_kernel: bool) -> "ProbitTarget":
        return self.suited_to(self.start)[0]

    def suited_to(self, x: Reals) -> tuple["ProbitTarget", Reals]:
        """Approach the mode by the stochastic EM algorithm (Celeux and Diebolt, 1985)."""
        target, rng = replace(self, latents=self.new_latents()), np.random.default_rng(0)
        whitened = None
        for _ in range(_EM_ROUNDS * self.sweeps):
            for _ in range(_GIBBS_STEPS_PER_ROUND):
                target.latents.redraw(target.values(x), rng)
            whitened = whitened or whiten(target.density(), x)
            x = maximize_whitened(whitened, x)
        return replace(target, mode=x), x


def augmentation_pays(parameters: ParameterSpace, arrangement: Arrangement) -> bool:
    """Say whether the model allows data augmentation, and is likely to be quicker by it."""
    model = arrangement.structures[0].observations
    all_probit = all(family.latent_normal for family in model.table.discrete.values())
    # The search for a loop's solutions compares heights of the marginal density.
    if len(model.table.levels) > 1 or model.table.varying or parameters.loops or not all_probit:
        return False
    # Quadrature is quicker still, if it is cheap even on a finer grid than is tried first.
    if arrangement.worthwhile(FIRST_QUADRATURE_LEVEL + 1):
        return False
    # An item whose residual covaries with or explains something would give NUTS a coordinate for
    # every row, on top of the factors'.
    if any(structure.latent_bases[0].shared for structure in arrangement.structures):
        return True
    has_factors = any(x.latents for segments in arrangement.sampled_rows for x in segments)
    return has_factors and bool(_observed_shares(model).min() >= _LEAST_OBSERVED_SHARE)


def probit_target(parameters: ParameterSpace, arrangement: Arrangement) -> ProbitTarget:
    model = arrangement.structures[0].observations
    groups = [GroupIntervals(structure) for structure in arrangement.structures]
    data = pack(arrangement.base | {k: x for group in groups for k, x in group.slots.items()})
    in_categories = [_information_in_categories(model, name) for name in model.response_names]
    sweeps = _sweeps(_observed_shares(model) * in_categories)
    return ProbitTarget(parameters, sweeps, LatentResponses(groups, data), parameters.start)


def _observed_shares(model: Observations) -> Reals:
    """Return the share of each response's cells that is observed, in the groups that model it."""
    rows = np.zeros(len(model.response_names))
    for key, block in model.blocks.items():
        rows[model.columns(block.observed)] += len(model.members[key])
    return np.isfinite(model.responses).sum(axis=0) / rows


def _information_in_categories(model: Observations, name: str) -> float:
    """Return what a response tells of its mean, as a share of what its latent response would.

    For a standard normal cut into intervals of probability p, that is the sum of
    (phi(lower) - phi(upper))^2 / p: 0.64 for two equal halves, and 0.22 if one holds 5%.
    """
    if name not in model.table.discrete:
        return 1.0
    cuts = model.table.discrete[name].standard_cuts(model.data.values[name])
    edges = np.r_[-np.inf, cuts, np.inf]
    return float((np.diff(stats.norm.pdf(edges)) ** 2 / np.diff(stats.norm.cdf(edges))).sum())


def _sweeps(information: Reals) -> int:
    """Choose the sweeps for a draw, in inverse proportion to how fast the chains will mix.

    Data augmentation mixes as fast as the observed data's share of the complete data's information
    (Liu, Wong and Kong, 1994). For a correlation that is about the product of its two responses'
    shares, and the slowest loading rests on those of the poorest response with typical ones.
    """
    return round(1 / max(information.min() * np.median(information), 1 / _MOST_SWEEPS))
