"""Run NUTS chains with nutpie, for as long as they are needed.

nutpie cannot extend a finished chain, but it can pause one. So each chain is a sampler of its own,
which is asked for more draws than it is likely to need. The chains take turns on the cores, and so
stay about equally long.
"""

import json
import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any, ClassVar

import numpy as np
import nutpie
import pyarrow as pa
import xarray as xr
from arviz_base import make_attrs
from tqdm import tqdm

from pymlfa.sampling.settings import Groups, Settings
from pymlfa.sampling.stopping import FEWEST_DRAWS

_DRAWS_PER_TURN = 25
_POLL_MILLISECONDS = 4
# nutpie reserves memory for all the draws that it is asked for, though it touches little of it.
_RESERVED_BYTES_PER_COORDINATE = 88
_SPARE_BYTES = 2**28
_SPARE_DRAWS = (2000, 100_000)


class _Chain:
    """One chain in a thread of nutpie's. It starts when it is first resumed."""

    def __init__(self, compiled: Any, draws: int, tune: int, **options: Any) -> None:
        self._compiled, self._options = compiled, options | {"draws": draws, "tune": tune}
        self._sampler: Any = None
        self._finished_trace: Any = None
        self._counted = self.divergences = 0
        self._length = tune + draws

    @property
    def recorded(self) -> int:
        """A lower bound on the draws that `tables` has, with those of the warm-up."""
        # nutpie may count a draw just before it stores it.
        return self._counted - 1 if self._finished_trace is None else self._length

    def _note(self, progress: list[Any]) -> None:
        self._counted, self.divergences = progress[0].finished_draws, progress[0].divergences

    def resume(self) -> None:
        if self._sampler is not None:
            self._sampler.resume()
            return
        self._sampler = nutpie.sample(
            self._compiled,
            chains=1,
            cores=1,
            blocking=False,
            return_raw_trace=True,
            progress_bar=False,
            progress_callback=self._note,
            progress_rate=_POLL_MILLISECONDS,
            **self._options,
        )

    def pause(self) -> None:
        if self._sampler is not None:
            self._sampler.pause()

    def wait(self, seconds: float) -> None:
        """Let a running chain run. Take its draws if it finishes, or raise its error."""
        if self._sampler is not None:
            with suppress(TimeoutError):
                self._finished_trace = self._sampler.wait(timeout=seconds).get_arrow_trace()
                self._sampler = None

    def tables(self) -> list[pa.RecordBatch]:
        """Return the table of the draws so far, and that of their statistics."""
        trace = self._finished_trace or self._sampler.inspect().get_arrow_trace()
        return [pa.record_batch(of_chains[0]) for of_chains in trace]

    def close(self) -> None:
        sampler, self._sampler = self._sampler, None
        # Any error of the chain's would hide the exception that may be on its way.
        with suppress(RuntimeError, ValueError):
            if sampler is not None:
                sampler.cancel()


class NutpieChains:
    """`Chains` on compiled models, one for each chain, which differ at most in their starts.

    The options are those of `nutpie.sample`.
    """

    growth: ClassVar[tuple[float, float]] = (1.1, 2.0)

    def __init__(self, models: Sequence[Any], settings: Settings, **options: Any) -> None:
        self._models, self._settings = models, settings
        self._options = {"target_accept": settings.target_accept, **options}
        self._tune = max(settings.tune, 1)  # nutpie cannot run without warm-up.
        self._chains: list[_Chain] = []
        self._capacity = 0

    def _start(self, length: int) -> None:
        """Make chains with room for `length` draws, and for more if the ESS may call for them.

        Chains that outgrow their room start again. They repeat their draws, having the same seeds.
        """
        self.close()
        settings, models, self._capacity = self._settings, self._models, length
        if settings.ess is not None:
            spare = _SPARE_BYTES // (_RESERVED_BYTES_PER_COORDINATE * models[0].n_dim)
            self._capacity = max(4 * length, int(np.clip(spare, *_SPARE_DRAWS)))
        seeds = np.random.SeedSequence(settings.seed).generate_state(len(models)).tolist()
        self._chains = [
            _Chain(model, self._capacity, self._tune, seed=seed, **self._options)
            for model, seed in zip(models, seeds, strict=True)
        ]

    def extend(self, length: int, bar: tqdm) -> Groups:
        if length > self._capacity:
            self._start(length)
        chains, goal = self._chains, self._tune + length
        bar.total = len(chains) * goal
        # The running chains, each with the number of draws at which its turn ends.
        turns: dict[_Chain, int] = {}
        while (shortest := min(chain.recorded for chain in chains)) < goal:
            if time.perf_counter() > self._settings.deadline:
                goal = min(goal, max(shortest, self._tune + FEWEST_DRAWS))
            self._take_turns(turns, goal)
            for chain in turns:
                chain.wait(_POLL_MILLISECONDS / 1000 / len(turns))
            bar.n = sum(np.clip(chain.recorded, 0, goal) for chain in chains)
            if divergences := sum(chain.divergences for chain in chains):
                bar.set_postfix_str(f"{divergences} divergences", refresh=False)
        for chain in turns:
            chain.pause()
        bar.n = len(chains) * goal
        return self._groups(chains, goal - self._tune)

    def _take_turns(self, turns: dict[_Chain, int], goal: int) -> None:
        """Give each core whose turn is over to the shortest chain that needs more draws."""
        over = [chain for chain, end in turns.items() if chain.recorded >= min(end, goal)]
        for chain in over:
            del turns[chain]
        waiting = [chain for chain in self._chains if chain not in turns and chain.recorded < goal]
        waiting.sort(key=lambda chain: chain.recorded)
        next_up = waiting[: self._settings.cores - len(turns)]
        for chain in over:
            if chain not in next_up:
                chain.pause()
        for chain in next_up:
            turns[chain] = chain.recorded + _DRAWS_PER_TURN
            if chain not in over:
                chain.resume()

    def so_far(self) -> Groups | None:
        lengths = np.array([chain.recorded - self._tune for chain in self._chains])
        length = max(lengths, key=lambda n: n * (lengths >= n).sum(), default=0)
        if length < 1:
            return None
        return self._groups([self._chains[k] for k in np.flatnonzero(lengths >= length)], length)

    def close(self) -> None:
        for chain in self._chains:
            chain.close()

    def _groups(self, chains: Sequence[_Chain], length: int) -> Groups:
        """Collect these chains' first `length` draws after the warm-up."""
        tables = [[x.slice(self._tune, length) for x in chain.tables()] for chain in chains]
        draws, statistics = zip(*tables, strict=True)
        vectors = [field.name for field in statistics[0].schema if pa.types.is_nested(field.type)]
        posterior = _as_dataset(draws, self._models[0].reparameterized_names or ())
        sample_stats = _as_dataset(statistics, ["chain", "draw", *vectors])
        options = {"num_tune": self._tune, "seed": self._settings.seed, **self._options}
        recorded = {"inference_library_settings": json.dumps({"settings": options})}
        sample_stats.attrs = make_attrs(recorded, nutpie, sample_dims=["chain", "draw"])
        return {"posterior": posterior, "sample_stats": sample_stats}


def _as_dataset(tables: Sequence[pa.RecordBatch], skipped: Collection[str]) -> xr.Dataset:
    """Stack each chain's table, which has a row for each draw and a column for each variable.

    A column's metadata give the names and the sizes of the variable's own dimensions.
    """
    leading, variables = (len(tables), tables[0].num_rows), {}
    for field in tables[0].schema:
        if field.name in skipped:
            continue
        dims, sizes = (
            [x for x in (field.metadata or {}).get(key, b"").decode().split(",") if x]
            for key in (b"dims", b"shape")
        )
        column = pa.concat_arrays([table[field.name] for table in tables])
        if pa.types.is_nested(field.type):
            column = column.flatten()
        elif pa.types.is_integer(field.type):
            column = column.fill_null(0)
        values = column.to_numpy(zero_copy_only=False, writable=True)
        variables[field.name] = ("chain", "draw", *dims), values.reshape(*leading, *map(int, sizes))
    return xr.Dataset(variables, {"chain": np.arange(leading[0]), "draw": np.arange(leading[1])})
