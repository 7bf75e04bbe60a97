"""Hold the checked arguments of `sample` and `sample_more`, and the defaults of those left out."""

import math
import os
import time
from dataclasses import dataclass, replace

import xarray as xr

from pymlfa.arguments import count, positive
from pymlfa.results.rotation import DrawRotator
from pymlfa.sampling.convergence import FreeParameters

type Groups = dict[str, xr.Dataset]
"""A fit's groups by name, such as `posterior` and `sample_stats`."""

TARGET_ACCEPT = 0.9
FULL_WARM_UP = 300
"""An engine's own sampler needs no more, since it starts near the mode or cannot diverge."""
_WARM_UP = {"kernel": FULL_WARM_UP, "compound": FULL_WARM_UP, "graph": 1000}
_WARM_UP_WITH_ESS = {"kernel": 75, "compound": 150, "graph": 500}
"""A run with `ess` can risk these, because it starts again if they prove too short."""
_HIGHER_ACCEPTS = (0.95, 0.99)


@dataclass(frozen=True)
class Settings:
    """How the chains are run, and when they stop."""

    draws: int
    """The draws to make in each chain. With `ess`, the least."""
    ess: float | None
    deadline: float
    """The value of `time.perf_counter` at which `max_seconds` run out. It may be infinite."""
    tune: int
    default_tune: bool
    target_accept: float
    default_accept: bool
    """A sampler may change these two settings only where they are the defaults."""
    chains: int
    cores: int
    seed: int
    progressbar: bool
    parameters: FreeParameters
    rotator: DrawRotator
    """Rotates any exploratory factors, so that the chains are judged on what the fit reports."""
    may_augment: bool
    """Whether NUTS may alternate with Gibbs steps for latent responses."""
    earlier: xr.Dataset | None = None
    """The posterior whose chains are to be continued."""

    def more_careful(self, diverged: bool, slow: bool) -> "Settings | None":
        """Return settings that may cure divergences or slow mixing, if any are left to try."""
        tune = max(self.tune, FULL_WARM_UP) if self.default_tune else self.tune
        higher = [accept for accept in _HIGHER_ACCEPTS if accept > self.target_accept]
        if diverged and self.default_accept and higher:
            return replace(self, tune=tune, target_accept=higher[0])
        return replace(self, tune=tune) if slow and tune > self.tune else None


def default_tune(route: str, with_ess: bool) -> int:
    """Return the warm-up draws of each chain, on a route that `routes` describes."""
    return (_WARM_UP_WITH_ESS if with_ess else _WARM_UP)[route]


def checked_ess(ess: object) -> float | None:
    return None if ess is None else positive(ess, "ess")


def deadline(max_seconds: object) -> float:
    if max_seconds is None:
        return math.inf
    return time.perf_counter() + positive(max_seconds, "max_seconds")


def checked_cores(cores: object, chains: int) -> int:
    """Return how many chains to run at once. The default is one for each available core."""
    if cores is None:
        has_affinity = hasattr(os, "sched_getaffinity")
        cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return min(count(cores, "cores"), chains)
