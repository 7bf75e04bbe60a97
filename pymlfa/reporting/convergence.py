"""Judge a finished fit's chains again, and gather the cautions about its model."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymlfa.engines.build import sampled_model_and_target
from pymlfa.errors import Error, collecting
from pymlfa.results.posterior import Posterior
from pymlfa.sampling.convergence import ALWAYS_ACCEPTED_R_HAT, Convergence
from pymlfa.sampling.settings import TARGET_ACCEPT
from pymlfa.sampling.stopping import DRAWS, as_arrays
from pymlfa.sampling.verdict import verdict


@dataclass(frozen=True)
class Run:
    """How a fit was sampled, and how well its chains mixed."""

    attributes: dict[str, Any]
    """Those of `sample_stats`. An older or a trimmed fit lacks some."""
    convergence: Convergence
    diverging: np.ndarray
    has_statistics: bool
    """False if `sample_stats` was removed, so that the sampler and its divergences are unknown."""

    @classmethod
    def of(cls, fit: xr.DataTree, posterior: Posterior) -> "Run":
        statistics = fit["sample_stats"].dataset if "sample_stats" in fit else xr.Dataset()
        usual = {"stopped_by": DRAWS, "target_accept": TARGET_ACCEPT, "route": "kernel"}
        rows = [positions[0] for positions in posterior.table.parameters.values()]
        names = [posterior.table.names[row] for row in rows]
        convergence = Convergence(names, posterior.by_chain[..., rows])
        diverging = np.zeros(convergence.draws.shape[:2], dtype=bool)
        if "diverging" in statistics:
            diverging = statistics["diverging"].transpose("chain", "draw").values
        return cls(usual | statistics.attrs, convergence, diverging, "sample_stats" in fit)

    @property
    def trouble(self) -> list[str]:
        """The lines of the warning that `sample` gives, or none if the draws may be reported."""
        return (verdict(self.convergence, self.diverging, self.attributes, None) or "").splitlines()

    @property
    def diagnostics(self) -> str:
        """State the worst R-hat and ESS, and the divergences, in a sentence."""
        convergence = self.convergence
        if not convergence.least_ess:
            return "The chains were too short to judge."
        divergences = int(self.diverging.sum())
        diverged = f"{divergences:,} of the draws" if divergences else "no draw"
        r_hat = np.nanmax(convergence.r_hat, initial=1.0)
        by_chance = bool(r_hat > ALWAYS_ACCEPTED_R_HAT) and not convergence.disagree.any()
        return (
            f"The largest R-hat was {r_hat:.3f}{' (within chance)' * by_chance}, the smallest "
            f"effective sample size (bulk or tail) was {int(convergence.least_ess):,}, and "
            + (f"{diverged} diverged." if self.has_statistics else "divergences were not kept.")
        )

    @property
    def length(self) -> str:
        chains, draws = self.diverging.shape
        tune = self.attributes.get("tuning_steps")
        warm_up = "" if tune is None else f" after {int(tune):,} of warm-up"
        return f"{chains} chain{'s' * (chains > 1)} of {draws:,} draws{warm_up}"


def cautions(fit: xr.DataTree, posterior: Posterior, run: Run) -> list[str]:
    """List what the factory and `sample` said of the model, its priors and its draws."""
    with collecting() as of_model, suppress(Error):
        target = sampled_model_and_target(posterior.engine, posterior.model)[1]
        # A fit from which variables were dropped no longer shows what its priors did.
        with suppress(KeyError, ValueError):
            of_model += map(Warning, target.cautions(as_arrays(fit["posterior"].to_dataset())))
    rivals = str(run.attributes.get("rival_solutions", "")).splitlines()
    return [*rivals, *posterior.model.cautions(posterior.by_chain), *map(str, of_model)]
