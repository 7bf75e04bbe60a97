"""Run chains that alternate Gibbs steps for latent responses with NUTS for the parameters.

One such pair of steps is a sweep, and a draw is kept after every `target.sweeps` of them. Each
chain has its own random numbers, so the draws do not depend on the threads that make them.
"""

import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from arviz_base import make_attrs
from tqdm import tqdm

from pymlfa.engines.base import AugmentedTarget
from pymlfa.kernels import nuts
from pymlfa.kernels.callbacks import Density
from pymlfa.kernels.jit import Reals
from pymlfa.numerics.adaptation import Adaptation
from pymlfa.sampling.native import POSITION, InitialPoint
from pymlfa.sampling.settings import Groups, Settings
from pymlfa.sampling.stopping import FEWEST_DRAWS
from pymlfa.version import __version__

_DRAWS_PER_TURN = 20
_FIRST_GIBBS_STEPS = 10
"""So many Gibbs steps suit the latent responses to a chain's start, before its parameters move."""


class _Chain:
    """One chain. Its lists hold the draws that it has made after the warm-up."""

    def __init__(
        self,
        target: AugmentedTarget,
        whitened: Density,
        start: InitialPoint,
        settings: Settings,
        seed: int,
    ) -> None:
        self._target, self._tune, self._latents = target, settings.tune, target.new_latents()
        self._density = replace(whitened, data=self._latents.data)
        self._position, self._rng = start(seed), np.random.default_rng([seed, 1])
        transitions = settings.tune * target.sweeps
        self._adaptation = Adaptation(whitened.size, transitions, settings.target_accept)
        self.made = 0
        """The number of draws with those of the warm-up."""
        self.draws: list[Reals] = []
        self.statistics: list[dict[str, Any]] = []

    def run(self, goal: int) -> None:
        """Make draws until there are `goal` with the warm-up."""
        for _ in range(0 if self.made else _FIRST_GIBBS_STEPS):
            self._draw_latents()
        while self.made < goal:
            sweeps = [self._sweep() for _ in range(self._target.sweeps)]
            if self.made >= self._tune:
                self.statistics.append(self._describe(sweeps))
                self.draws.append(self._density.unwhiten(self._position))
            self.made += 1

    def _draw_latents(self) -> None:
        values = self._target.values(self._density.unwhiten(self._position))
        self._latents.redraw(values, self._rng)

    def _sweep(self) -> tuple[Reals, Reals, float]:
        """Move the latent responses, and then the parameters.

        Return the transition's statistics, the gradient at its draw, and its step size.
        """
        self._draw_latents()
        adaptation, density, rng = self._adaptation, self._density, self._rng
        step_size = adaptation.step_size
        gradient, statistics = np.empty(density.size), np.zeros(nuts.STATISTICS)
        nuts.transition(
            density.function.address, density.context, step_size * adaptation.scales,
            rng.standard_normal(density.size), rng, self._position, gradient, statistics,
        )  # fmt: skip
        if self.made < self._tune:
            accept = statistics[nuts.ACCEPT] / statistics[nuts.STEPS]
            adaptation.update(self._position, gradient, accept)
        return statistics, gradient, step_size

    def _describe(self, sweeps: list[tuple[Reals, Reals, float]]) -> dict[str, Any]:
        """Return a draw's statistics under nutpie's names.

        They describe its last transition, but count the steps and the divergences of all.
        """
        (last, gradient, step_size), adaptation = sweeps[-1], self._adaptation
        errors = [x[nuts.MAX_ENERGY_ERROR] for x, _, _ in sweeps if x[nuts.DIVERGED]]
        # For a standard normal, the gradient is minus the position.
        mismatch = self._position / adaptation.scales + gradient * adaptation.scales
        return {
            "depth": np.uint64(last[nuts.DEPTH]),
            "maxdepth_reached": any(x[nuts.DEPTH] == nuts.MAX_DEPTH for x, _, _ in sweeps),
            "step_size": step_size,
            "transformation_update_id": 0,
            "step_size_bar": adaptation.mean_step_size,
            "mean_tree_accept": last[nuts.ACCEPT] / last[nuts.STEPS],
            "mean_tree_accept_sym": last[nuts.SYMMETRIC_ACCEPT] / last[nuts.STEPS],
            "n_steps": np.uint64(sum(x[nuts.STEPS] for x, _, _ in sweeps)),
            "max_energy_error": last[nuts.MAX_ENERGY_ERROR],
            "tuning": False,
            "index_in_trajectory": int(last[nuts.INDEX]),
            "logp": last[nuts.LOGP],
            "energy": last[nuts.ENERGY],
            "energy_error": last[nuts.ENERGY_ERROR],
            "fisher_distance": mismatch @ mismatch,
            "transformation_index": adaptation.renewals,
            "diverging": bool(errors),
            "divergence_draw": np.uint64(self.made if errors else 0),
            "divergence_message": "Divergence due to large energy error" if errors else None,
            "divergence_energy_error": errors[0] if errors else np.nan,
        }


class AugmentedChains:
    """`Chains` on a target and its whitened density, from one initial point for each."""

    growth: ClassVar[tuple[float, float]] = (1.1, 2.0)

    def __init__(
        self,
        target: AugmentedTarget,
        whitened: Density,
        starts: Sequence[InitialPoint],
        settings: Settings,
    ) -> None:
        seeds = np.random.SeedSequence(settings.seed).generate_state(len(starts)).tolist()
        self._chains = [
            _Chain(target, whitened, start, settings, seed)
            for start, seed in zip(starts, seeds, strict=True)
        ]
        self._settings, self._threads = settings, ThreadPoolExecutor(settings.cores)

    def extend(self, length: int, bar: tqdm) -> Groups:
        settings, chains = self._settings, self._chains
        goal = settings.tune + length
        bar.total = len(chains) * goal
        while (made := chains[0].made) < goal:
            if time.perf_counter() > settings.deadline:
                goal = min(goal, max(made, settings.tune + FEWEST_DRAWS))
            end = min(made + _DRAWS_PER_TURN, goal)
            for turn in [self._threads.submit(chain.run, end) for chain in chains]:
                turn.result()
            bar.n = len(chains) * end
        return self._groups(goal - settings.tune)

    def so_far(self) -> Groups | None:
        length = min(len(chain.draws) for chain in self._chains)
        return self._groups(length) if length else None

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)

    def _groups(self, length: int) -> Groups:
        """Collect each chain's first `length` draws after the warm-up."""
        chains, dims = self._chains, ("chain", "draw")
        coords = {"chain": np.arange(len(chains)), "draw": np.arange(length)}
        draws = np.array([chain.draws[:length] for chain in chains])
        statistics = {
            name: (dims, np.array([[x[name] for x in c.statistics[:length]] for c in chains]))
            for name in chains[0].statistics[0]
        }
        library = {"inference_library": "pymlfa", "inference_library_version": __version__}
        return {
            "posterior": xr.Dataset({POSITION: ((*dims, "coordinate"), draws)}, coords),
            "sample_stats": xr.Dataset(statistics, coords, make_attrs(library, sample_dims=dims)),
        }
