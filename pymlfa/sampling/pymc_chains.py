"""Run step methods with `pm.sample`, in rounds that each start where the last one ended.

`pm.sample` does not hand back its steps' tuning, so every round warms up again.
"""

import math
import time
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.backends.base import MultiTrace
from tqdm import tqdm

from pymlfa.sampling.processes import chain_context, usable_cores
from pymlfa.sampling.settings import Groups, Settings
from pymlfa.sampling.stopping import FEWEST_DRAWS, join_runs


class PymcChains:
    """`Chains` from a starting point for each. The options are those of `pm.sample`."""

    growth: ClassVar[tuple[float, float]] = (1.5, 4.0)

    def __init__(
        self, model: pm.Model, starts: list[dict[str, Any]], settings: Settings, **options: Any
    ) -> None:
        self._model, self._points = model, list(starts)
        self._settings, self._options = settings, options
        self._rounds: list[Groups] = []
        # Processes cannot take turns, so all must run at once to be equally long at a deadline.
        all_at_once = math.isfinite(settings.deadline) and settings.cores > 1
        self._cores = usable_cores(settings.chains if all_at_once else settings.cores)

    def extend(self, length: int, bar: tqdm) -> Groups:
        settings = self._settings
        draws = length - sum(groups["posterior"].sizes["draw"] for groups in self._rounds)
        bar.total = bar.n + settings.chains * (settings.tune + draws)
        monitor = _Monitor(settings, draws, self._cores, self._points, bar)
        try:
            trace = pm.sample(
                draws=draws,
                tune=settings.tune,
                chains=settings.chains,
                cores=self._cores,
                mp_ctx=chain_context(),
                random_seed=settings.seed + len(self._rounds),
                initvals=list(self._points),
                callback=monitor,
                compute_convergence_checks=False,
                quiet=True,
                model=self._model,
                **self._options,
            )
        except ValueError as error:
            # PyMC swallows Ctrl-C, and says this if no chain had finished warming up.
            if "Not enough samples" in str(error):
                raise KeyboardInterrupt from None
            raise
        if monitor.stopped_at_deadline:
            # PyMC would leave out the shortest chains, where all should be cut to their length.
            trace = pm.to_inference_data(monitor.equal_chains(), model=self._model)
        groups = {name: trace[name].to_dataset() for name in ("posterior", "sample_stats")}
        # After Ctrl-C a round may lack chains, and then cannot be joined to the earlier ones.
        if not self._rounds or groups["posterior"].sizes["chain"] == settings.chains:
            self._rounds.append(groups)
        if monitor.interrupted:
            raise KeyboardInterrupt
        return join_runs(*self._rounds)

    def so_far(self) -> Groups | None:
        return join_runs(*self._rounds) if self._rounds else None

    def close(self) -> None:
        pass


class _Monitor:
    """The callback of one round. It keeps each chain's last point, and stops at the deadline.

    Raising KeyboardInterrupt is the only way to stop `pm.sample`. With several cores that stops all
    chains. With one it starts the next chain, so each chain then gets a share of the time.
    """

    def __init__(
        self, settings: Settings, draws: int, cores: int, points: list[dict[str, Any]], bar: tqdm
    ) -> None:
        self._settings, self._in_turn, self._points, self._bar = settings, cores == 1, points, bar
        self._started = time.perf_counter()
        self._made = np.zeros(settings.chains, dtype=int)
        self._traces: dict[int, Any] = {}
        self._full_length = self._goal = settings.tune + draws
        """The goal is the draws of each chain with its warm-up. It falls at a deadline."""

    @property
    def interrupted(self) -> bool:
        """Whether a chain was stopped by the user, and not by this callback."""
        return bool((self._made < self._goal).any())

    @property
    def stopped_at_deadline(self) -> bool:
        return self._goal < self._full_length and not self.interrupted

    def equal_chains(self) -> MultiTrace:
        """Return the draws after the warm-up that every chain has made."""
        return MultiTrace([x[self._settings.tune : self._goal] for x in self._traces.values()])

    def __call__(self, trace: Any, draw: Any) -> None:
        settings, made, chain = self._settings, self._made, draw.chain
        if self._in_turn and (made[:chain] < self._goal).any():
            raise KeyboardInterrupt  # The user has stopped an earlier chain.
        made[chain] += 1
        self._bar.n += 1
        self._traces[chain] = trace
        if made[chain] == self._full_length:
            self._points[chain] = {name: np.array(value) for name, value in draw.point.items()}
        share = (chain + 1) / settings.chains if self._in_turn else 1.0
        length = made[chain] if self._in_turn else made.min()
        if time.perf_counter() - self._started > share * (settings.deadline - self._started):
            self._goal = min(self._goal, max(length, settings.tune + FEWEST_DRAWS))
        if self._goal <= length < self._full_length:
            raise KeyboardInterrupt
