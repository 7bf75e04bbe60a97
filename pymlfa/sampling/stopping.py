"""Extend the chains until they have the draws or the ESS that was asked for, or time runs out.

The ESS is checked at lengths that depend only on the earlier checks, and never on the clock. So a
seed gives the same draws, unless `max_seconds` or Ctrl-C cuts the run short. A fit records why its
chains stopped in the attribute `stopped_by`.
"""

import math
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any, ClassVar, Protocol

import numpy as np
import xarray as xr
from tqdm import tqdm

from pymlfa.errors import InterruptedWarning, warn
from pymlfa.kernels.jit import Reals
from pymlfa.progress import activity
from pymlfa.sampling.convergence import Convergence
from pymlfa.sampling.settings import Groups, Settings

type Variables = Mapping[str, Reals]

DRAWS, ESS, CLOCK, CTRL_C, NO_PROGRESS = "draws", "ess", "max_seconds", "interrupt", "no_progress"
FEWEST_DRAWS = 10
"""When time runs out, each chain still finishes its warm-up and makes so many draws."""
_FIRST_DRAWS_PER_ESS = 1.5
"""The least tail ESS is seldom over two thirds of the draws, so an earlier check would fail."""
_FIRST_LENGTH = (50, 1000)
"""Shorter chains give a poor estimate of the ESS. Longer ones would delay finding trouble."""
_SLOW_DRAWS_PER_ESS = 20
"""With so many draws for one effective draw, a full warm-up costs little beside the rest."""
_HOPELESS_DRAWS_PER_ESS = 300
_FEWEST_DRAWS_TO_GIVE_UP = 4000
_LATEST_RESTART = 1 / 3
"""The chains start again only if they have used less than this share of the time that they had."""


class Chains(Protocol):
    """Markov chains that warm up, and can then be extended again and again."""

    growth: ClassVar[tuple[float, float]]
    """The least and the greatest factor by which it pays to extend them."""

    def extend(self, length: int, bar: tqdm) -> Groups:
        """Return each chain's first `length` draws after warm-up, or fewer at the deadline."""

    def so_far(self) -> Groups | None:
        """After Ctrl-C, return the largest block of chains x draws that is finished, if any."""

    def close(self) -> None: ...


def as_arrays(posterior: xr.Dataset) -> dict[str, Reals]:
    return {str(name): posterior.variables[name].values for name in posterior.data_vars}


def join_runs(*runs: Groups) -> Groups:
    """Put the draws of successive runs end to end, and number the chains and draws from 0.

    Only the variables that every run has are kept, with the attributes of the last.
    """
    joined = {}
    for name, last in runs[-1].items():
        shared = [x for x in last.data_vars if all(x in run[name] for run in runs)]
        parts = [run[name][shared].drop_vars(["chain", "draw"], errors="ignore") for run in runs]
        group = xr.concat(parts, "draw", join="exact").assign_attrs(last.attrs)
        joined[name] = group.assign_coords({x: range(group.sizes[x]) for x in ("chain", "draw")})
    return joined


def run_chains(
    start: Callable[[Settings], Chains],
    settings: Settings,
    to_variables: Callable[[Variables], Variables] = dict,
) -> Groups:
    """Start chains and run them until they are done. Return `posterior` and `sample_stats`.

    `to_variables` turns the chains' own draws into the model's variables.
    """
    text = f"Sampling {settings.chains} chains"
    while True:
        with activity(text, settings.progressbar, 1) as bar, closing(start(settings)) as chains:
            try:
                groups, outcome = _extend_until_done(chains, settings, to_variables, bar)
            except KeyboardInterrupt:
                if (finished := chains.so_far()) is None:
                    raise
                groups, outcome = finished, CTRL_C
        if isinstance(outcome, str):
            break
        settings, text = outcome, "Sampling again, more carefully"
    groups["sample_stats"].attrs |= {
        "stopped_by": outcome,
        "tuning_steps": settings.tune,
        "target_accept": settings.target_accept,
        "default_tune": int(settings.default_tune),
        "default_target_accept": int(settings.default_accept),
    }
    if outcome == CTRL_C:
        _warn_interrupted(groups["posterior"], settings)
    return groups


def cut_short(attributes: Mapping[str, Any]) -> bool:
    """Say whether the clock or Ctrl-C stopped the chains, from the attributes of `sample_stats`."""
    return attributes["stopped_by"] in (CLOCK, CTRL_C)


def hopeless(convergence: Convergence, ess: float) -> bool:
    """Say whether the chains mix so slowly that reaching `ess` cannot be expected."""
    affordable = _HOPELESS_DRAWS_PER_ESS * min(convergence.least_ess, ess)
    return convergence.size >= max(affordable, _FEWEST_DRAWS_TO_GIVE_UP)


def _extend_until_done(
    chains: Chains, settings: Settings, to_variables: Callable[[Variables], Variables], bar: tqdm
) -> tuple[Groups, str | Settings]:
    """Return the draws, and either why they stop here or the settings to start again with."""
    started, ess = time.perf_counter(), settings.ess
    earlier = [] if settings.earlier is None else [as_arrays(settings.earlier)]
    length = settings.draws
    if ess is not None:
        first = np.clip(_FIRST_DRAWS_PER_ESS * ess / settings.chains, *_FIRST_LENGTH)
        length = max(length, math.ceil(first))
    while True:
        groups = chains.extend(length, bar)
        sizes = groups["posterior"].sizes
        if (sizes["chain"], sizes["draw"]) != (settings.chains, length):
            return groups, CLOCK
        if ess is None:
            return groups, DRAWS
        variables = settings.rotator.variables(to_variables(as_arrays(groups["posterior"])))
        convergence = settings.parameters.convergence(*earlier, variables)
        bar.set_postfix_str(f"ESS {convergence.least_ess:,.0f} of {ess:,.0f}", refresh=False)
        done, now = convergence.reaches(ess), time.perf_counter()
        slow = not done and convergence.size > _SLOW_DRAWS_PER_ESS * convergence.least_ess
        diverged = bool(np.any(groups["sample_stats"].get("diverging", False)))
        careful = settings.more_careful(diverged, slow)
        if careful and now - started < _LATEST_RESTART * (settings.deadline - started):
            return groups, careful
        if done:
            return groups, ESS
        if now > settings.deadline:
            return groups, CLOCK
        if hopeless(convergence, ess):
            return groups, NO_PROGRESS
        # The ESS grows in proportion to the length of the whole chains, with any earlier draws.
        factor = np.clip(ess / max(convergence.least_ess, 1.0), *chains.growth)
        length += math.ceil((factor - 1) * convergence.draws.shape[1])


def _warn_interrupted(posterior: xr.Dataset, settings: Settings) -> None:
    sizes = posterior.sizes
    of_all = f" of {settings.draws:,}" if settings.ess is None else ""
    warn(
        f"Sampling was interrupted. It finished {sizes['chain']} of {settings.chains} chains, "
        f"with {sizes['draw']:,}{of_all} draws each.",
        InterruptedWarning,
    )
