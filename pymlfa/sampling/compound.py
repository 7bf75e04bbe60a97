"""Run an engine's own step methods inside `pm.sample`.

A sweep applies each step once. Sweeps are cheap and correlated, so each stored draw is made of
several, as many as give the slowest parameter about the efficiency that NUTS would have.
"""

import threading
import time
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.step_methods import CompoundStep

from pymlfa.engines.base import Blueprint, CompoundTarget
from pymlfa.kernels.jit import Reals
from pymlfa.progress import activity
from pymlfa.results.mixing import mixing, varying
from pymlfa.sampling.added import check_added, with_added
from pymlfa.sampling.pymc_chains import PymcChains
from pymlfa.sampling.routes import EXPLICIT, labelled, record_run, sample_from
from pymlfa.sampling.settings import Groups, Settings
from pymlfa.sampling.stopping import as_arrays, run_chains
from pymlfa.structure.posterior_variables import to_values

type Point = dict[str, Reals]

_WARM_UP_SWEEPS = 4
_ESS_PER_DRAW = 0.35
"""The aim for the slowest parameter. A default run of 4,000 draws then has an ESS of 1,400."""
_MOST_SWEEPS = 50
# The sweeps of one draw visit at most so many latent values. For more, a user asks for more draws.
_MOST_CELLS = 15_000_000
# PyTensor's flags belong to the whole process.
_FLAGS_IN_USE = threading.Lock()


class Sweeps(CompoundStep):
    """Repeats its steps for each draw, as often as the chain's own warm-up shows to be needed.

    It judges that by the `watched` entries of the point, and takes at `most` so many sweeps.
    """

    def __init__(self, methods: list[Any], watched: tuple[str, ...], most: int) -> None:
        super().__init__(methods)
        self.watched, self.most = watched, most
        self.stats_dtypes = [{"sweeps": np.int64}] + [{}] * (len(methods) - 1)
        self.sweeps, self.tune = _WARM_UP_SWEEPS, True
        self.history: list[Reals] = []

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self.sweeps, self.tune, self.history = _WARM_UP_SWEEPS, True, []

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        # The steps work in place, and PyMC may still be reading the last draw.
        point = {name: np.array(value, order="C") for name, value in point.items()}
        for _ in range(self.sweeps):
            point, stats = super().step(point)
        if self.tune:
            self.history.append(np.concatenate([point[x].ravel() for x in self.watched]))
        return point, [{"sweeps": self.sweeps}, *stats[1:]]

    def stop_tuning(self) -> None:
        super().stop_tuning()
        settled = self.history[len(self.history) // 5 :]
        self.tune, self.history = False, []
        if len(settled) >= 20:
            needed = _ESS_PER_DRAW * _WARM_UP_SWEEPS / _least_efficiency(np.array(settled))
            self.sweeps = int(np.clip(np.ceil(needed), 1, self.most))


def _least_efficiency(draws: Reals) -> float:
    """Estimate the ESS per draw of the slowest column of draws x parameters.

    The least of many short estimates is too low, and (1 - r) / (1 + r) for the highest first
    autocorrelation r is too high, so this is their geometric mean.
    """
    scores = draws[:, varying(draws[None])]
    scores = (scores - scores.mean(axis=0)) / scores.std(axis=0)
    highest = np.clip((scores[1:] * scores[:-1]).mean(axis=0).max(), 0.0, 0.999)
    return float(
        np.sqrt(np.nanmin(mixing(scores[None])[0]) / len(scores) * (1 - highest) / (1 + highest))
    )


def sample_compound(
    model: pm.Model,
    blueprint: Blueprint[CompoundTarget],
    by_kernel: bool,
    settings: Settings,
    rng: np.random.Generator,
) -> Groups:
    """Sample with the engine's step methods, or without `by_kernel` from the PyMC graph."""
    started = time.perf_counter()
    if by_kernel:
        groups = _sample_steps(model, blueprint.target, settings, rng)
    else:
        groups = sample_from(model, {}, settings)
    record_run(groups, "compound" if by_kernel else "graph", started)
    groups["sample_stats"].attrs |= EXPLICIT
    return groups


def _sample_steps(
    model: pm.Model, target: CompoundTarget, settings: Settings, rng: np.random.Generator
) -> Groups:
    """Run the target's steps, and turn their points into the model's variables."""
    check_added(model, (), "pass sampler='nuts'")
    if settings.earlier is None:
        starts = [target.start(rng) for _ in range(settings.chains)]
    else:
        ends = to_values(settings.parameters.table, as_arrays(settings.earlier))[:, -1]
        starts = [target.resume(values, rng) for values in ends]
    # The steps hold every conditional distribution, so this model only names what they update.
    with pm.Model(model=None) as state:
        for name, value in starts[0].items():
            pm.Flat(name, shape=value.shape)
    watched = [name for name in target.parameters if name in starts[0]]
    kept = [name for name in target.kept if name in starts[0]]
    most = int(np.clip(_MOST_CELLS // target.cells, _WARM_UP_SWEEPS, _MOST_SWEEPS))
    step = Sweeps(target.steps(state), tuple(watched), most)
    with activity("Compiling (slow only once)", settings.progressbar):
        step.step(starts[0])
    # The `state` model has no density worth compiling, so PyTensor skips that.
    with _FLAGS_IN_USE, pytensor.config.change_flags(mode="FAST_COMPILE"):
        groups = run_chains(
            partial(PymcChains, state, starts, step=step, var_names=kept),
            settings,
            lambda draws: target.variables(draws)[0],
        )
    drawn, stats = groups["posterior"], groups["sample_stats"]
    variables, effects = target.variables(as_arrays(drawn))
    variables = with_added(model, variables, settings.progressbar)
    posterior = labelled(model, variables, ("chain", "draw")).merge(effects)
    posterior = posterior.assign_coords(chain=drawn["chain"], draw=drawn["draw"])
    # These steps cannot diverge. The variable is there for code that reads any fit.
    diverging = xr.zeros_like(stats["sweeps"], dtype=bool)
    return {"posterior": posterior, "sample_stats": stats[["sweeps"]].assign(diverging=diverging)}
