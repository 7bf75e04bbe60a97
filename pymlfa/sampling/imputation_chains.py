"""Run the chains of an imputation model until the completed data have mixed.

A chain holds its own random numbers, and is checked at lengths that do not depend on the clock. So
a seed gives the same draws on any number of cores, unless `max_seconds` or Ctrl-C cuts the run.
"""

import math
import signal
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from pymlfa.arguments import count
from pymlfa.errors import ConvergenceWarning, InterruptedWarning, warn
from pymlfa.imputation.model.chain import Chain, missing_cells
from pymlfa.imputation.model.specification import Specification
from pymlfa.imputation.model.statistics import Statistics
from pymlfa.imputation.stored import as_fit
from pymlfa.imputation.verdict import (
    FEWEST_DRAWS,
    diagnose_fit,
    diagnose_statistics,
    ess_for,
    slow_columns,
)
from pymlfa.progress import activity
from pymlfa.sampling.blas import one_blas_thread
from pymlfa.sampling.processes import chain_context, usable_cores
from pymlfa.sampling.stopping import CLOCK, CTRL_C, DRAWS, ESS, NO_PROGRESS

USUAL_M = 20
_WARM_UP, _WARM_UP_WITH_PREDICTORS = 100, 300
"""The Metropolis steps of an analysis's predictors take longer to reach a tail."""
_FIRST_DRAWS = 150
"""Or as many as the warm-up, if that is more. Shorter chains could seem to have mixed by chance."""
_GROWTH = 1.5
_DISCARDED = 1 / 3
"""Chains that need long to mix also need long to settle, so their warm-up grows to this share."""
_MOST_DRAWS_PER_ESS = 100
"""In each chain. The run also ends once half of that shows it to be far from enough."""
_MOST_KEPT, _MOST_KEPT_CELLS = 96, 12_000_000
"""Completions of the data in each chain, and cells in all, unless `m` needs more."""
_ROUND_SECONDS = 3.0
"""Between two looks at the clock."""
_WORTH_PROCESSES = {"fork": 0.3, "spawn": 10.0}
"""The seconds of work for which it pays to start them."""


@dataclass(frozen=True)
class ChainSettings:
    draws: int
    """The draws to make in each chain. With `ess`, the least."""
    ess: float | None
    deadline: float
    tune: int
    chains: int
    cores: int
    m: int
    """The number of imputations for which completions must be kept."""
    progressbar: bool


def checked_warm_up(tune: int | None, specification: Specification) -> int:
    if tune is not None:
        return count(tune, "tune", least=0)
    is_complete = specification.analysis_inputs.isdisjoint(specification.incomplete)
    return _WARM_UP if is_complete else _WARM_UP_WITH_PREDICTORS


def sample_imputation_model(
    specification: Specification, settings: ChainSettings, rng: np.random.Generator
) -> xr.DataTree:
    """Return the fit, without a warning about its chains."""
    started, statistics = time.perf_counter(), Statistics(specification)
    cells = sum(map(len, missing_cells(specification).values()))
    # Up to half of them are dropped for room, and a third of the rest as warm-up.
    needed = 3 * math.ceil(settings.m / settings.chains) + 6
    most_kept = max(min(_MOST_KEPT, _MOST_KEPT_CELLS // (max(cells, 1) * settings.chains)), needed)
    with one_blas_thread(), ExitStack() as resources:
        chains = [
            Chain(specification, statistics, settings.tune, most_kept, x)
            for x in rng.spawn(settings.chains)
        ]
        with activity("Compiling (slow only once)", settings.progressbar):
            chains[0].advance(1)
        bar = resources.enter_context(
            activity(f"Sampling {len(chains)} chains", settings.progressbar, 1)
        )
        run = _Run(chains, settings, bar, resources)
        try:
            outcome = run.until_done()
        except KeyboardInterrupt:
            if run.length < settings.tune + FEWEST_DRAWS:
                raise
            outcome = CTRL_C
            warn(
                f"Sampling was interrupted after {run.length:,} sweeps of each chain.",
                InterruptedWarning,
            )
    attributes = {"stopped_by": outcome, "tuning_steps": run.warm_up, "route": "compound"}
    return as_fit(
        specification,
        run.chains,
        run.warm_up,
        attributes | {"sampling_time": time.perf_counter() - started},
    )


def warn_of_slow_columns(fit: xr.DataTree, ess: float | None) -> None:
    wanted = ess or ess_for(USUAL_M)
    columns, finding = slow_columns(diagnose_fit(fit, wanted), wanted)
    if columns:
        warn(finding, ConvergenceWarning)


def _prepare_process() -> None:
    """Leave Ctrl-C to the main process, and the other cores to the other chains."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threadpool_limits(1, "blas")


class _Run:
    def __init__(
        self, chains: list[Chain], settings: ChainSettings, bar: tqdm, resources: ExitStack
    ) -> None:
        self.chains, self.settings, self.bar, self.resources = chains, settings, bar, resources
        self.warm_up, self.pool = settings.tune, None

    pool: ProcessPoolExecutor | None

    @property
    def length(self) -> int:
        return min(map(len, self.chains))

    def until_done(self) -> str:
        """Extend the chains, and return why they stop."""
        settings = self.settings
        length = settings.tune + max(
            settings.draws, max(_FIRST_DRAWS, settings.tune) if settings.ess else 1
        )
        while self._extend(length):
            if settings.ess is None:
                return DRAWS
            self.warm_up = max(
                settings.tune, min(int(_DISCARDED * length), length - settings.draws)
            )
            draws = np.array([chain.statistics[self.warm_up :] for chain in self.chains])
            errors = np.array(
                [x.standard_error for x in self.chains[0].compute_statistics.described]
            )
            slow = diagnose_statistics(draws, errors, settings.ess).query("is_slow")
            if slow.empty:
                return ESS
            least = slow["ess"].min()
            self.bar.set_postfix_str(f"ESS {least:,.0f} of {settings.ess:,.0f}", refresh=False)
            spent = (length - settings.tune) / (_MOST_DRAWS_PER_ESS * settings.ess)
            if spent >= 1 or (spent > 0.5 and least < settings.ess / 4):
                return NO_PROGRESS
            length = math.ceil(_GROWTH * length)
        return CLOCK

    def _extend(self, length: int) -> bool:
        """Bring the chains to this length, and say whether that was done before the deadline."""
        settings, sweeps = self.settings, 2
        least = settings.tune + max(FEWEST_DRAWS, math.ceil(settings.m / settings.chains))
        self.bar.total = length
        while self.length < length:
            if time.perf_counter() > settings.deadline and self.length >= least:
                return False
            started, before = time.perf_counter(), self.length
            steps = [min(before + sweeps, length) - len(chain) for chain in self.chains]
            if self.pool:
                self.chains = list(self.pool.map(Chain.advance, self.chains, steps))
            else:
                list(map(Chain.advance, self.chains, steps))
            self.bar.n, now = self.length, time.perf_counter()
            per_sweep = (now - started) / (self.length - before)
            self._start_processes(per_sweep * (length - self.length))
            sweeps = max(
                int(min(_ROUND_SECONDS, settings.deadline - now) / per_sweep), FEWEST_DRAWS
            )
        return True

    def _start_processes(self, seconds: float) -> None:
        cores, context = usable_cores(self.settings.cores), chain_context()
        if not self.pool and cores > 1 and seconds > _WORTH_PROCESSES[context.get_start_method()]:
            self.pool = ProcessPoolExecutor(cores, context, _prepare_process)
            self.resources.callback(self.pool.shutdown, cancel_futures=True)
