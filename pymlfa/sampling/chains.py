"""Run NUTS chains with nutpie, and keep what they have drawn on Ctrl-C."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import nutpie
import xarray as xr

from pymlfa.errors import InterruptedWarning, warn
from pymlfa.progress import activity

_GROUPS = ("posterior", "sample_stats")


@dataclass(frozen=True)
class Settings:
    """The checked arguments of `sample`."""

    draws: int
    tune: int
    chains: int
    cores: int
    target_accept: float
    default_accept: bool
    """Whether `target_accept` is the default, which a sampler may then lower."""
    seed: int
    progressbar: bool


def run_chains(compiled: Any, settings: Settings, doublings: int = 0) -> dict[str, xr.Dataset]:
    """Return the groups `posterior` and `sample_stats`.

    Each trajectory doubles its length `doublings` more times after its U-turn.
    """
    total = settings.chains * (settings.tune + settings.draws)
    with activity(f"Sampling {settings.chains} chains", settings.progressbar, total) as bar:

        def advance(chains: list[Any]) -> None:
            bar.n = max(bar.n, sum(chain.finished_draws for chain in chains))
            if divergences := sum(chain.divergences for chain in chains):
                bar.set_postfix_str(f"{divergences} divergences", refresh=False)

        sampler = nutpie.sample(
            compiled,
            draws=settings.draws,
            tune=max(settings.tune, 1),  # nutpie cannot run without warm-up.
            chains=settings.chains,
            cores=settings.cores,
            seed=settings.seed,
            target_accept=settings.target_accept,
            extra_doublings=doublings,
            save_warmup=False,
            blocking=False,
            progress_bar=False,
            progress_callback=advance if settings.progressbar else None,
        )
        try:
            trace = sampler.wait()
        except KeyboardInterrupt:
            groups = _finished_part(sampler)
            if groups is None:
                raise
        else:
            bar.n = total
            return {name: trace[name].to_dataset() for name in _GROUPS}
    warn_interrupted(groups["posterior"], settings)
    return groups


def interrupted(posterior: xr.Dataset, settings: Settings) -> bool:
    """Say whether the posterior has fewer chains or draws than were asked for."""
    return (posterior.sizes["chain"], posterior.sizes["draw"]) != (settings.chains, settings.draws)


def warn_interrupted(posterior: xr.Dataset, settings: Settings) -> None:
    sizes = posterior.sizes
    warn(
        f"Sampling was interrupted. The fit holds {sizes['chain']} of {settings.chains} chains, "
        f"with {sizes['draw']:,} of {settings.draws:,} draws each.",
        InterruptedWarning,
    )


def _finished_part(sampler: Any) -> dict[str, xr.Dataset] | None:
    """Stop the sampler. Return the largest block of finished chains x draws, if there is any."""
    trace = sampler.abort()
    if not set(_GROUPS) <= set(trace.children) or not trace["sample_stats"].sizes.get("draw"):
        return None
    lengths = trace["sample_stats"]["energy"].notnull().sum("draw").values
    length = max(lengths, key=lambda n: n * (lengths >= n).sum())
    chains = np.flatnonzero(lengths >= length)
    return {
        name: trace[name]
        .to_dataset()
        .isel(chain=chains, draw=slice(length))
        .assign_coords(chain=range(len(chains)))
        for name in _GROUPS
    }
