"""Say in plain words when the draws cannot be trusted, and what to try."""

import numpy as np
import xarray as xr

from pymlfa.engines.base import HIGHEST_QUADRATURE_ERROR, Blueprint
from pymlfa.errors import ConvergenceWarning, listing, warn
from pymlfa.kernels.jit import Reals
from pymlfa.results.mixing import mixing
from pymlfa.results.record import read_values
from pymlfa.sampling.chains import Settings
from pymlfa.structure.posterior_variables import derived_draws

# The limits of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), for four chains.
HIGHEST_R_HAT = 1.01
LOWEST_ESS = 400
_MOST_ADDED_ENTRIES = 1000
"""Only so many entries of an added variable are checked, which keeps the diagnosis quick."""
_MOST_ADVISED_DRAWS = 30_000


def diagnose(fit: xr.DataTree, blueprint: Blueprint, added: list[str], settings: Settings) -> None:
    """Warn of poor mixing, divergences, a coarse quadrature, and draws that are easy to misread.

    `added` names the user's own free variables, whose mixing is checked too.
    """
    table = blueprint.formulation.table
    values = read_values(fit, table)
    rows = [positions[0] for positions in table.parameters.values()]
    names, parts = [table.names[row] for row in rows], [values[..., rows]]
    for name in added:
        entries = (
            fit["posterior"]
            .dataset[name]
            .values.reshape(*values.shape[:2], -1)[..., :_MOST_ADDED_ENTRIES]
        )
        names += [name] * entries.shape[-1]
        parts.append(entries.astype(np.float64))
    ess, r_hat = mixing(np.concatenate(parts, axis=-1))
    problems = _mixing_problems(names, ess, r_hat, values.shape[1])
    problems += _sampler_problems(fit, settings)
    if (error := fit["sample_stats"].attrs.get("quadrature_error", 0.0)) > HIGHEST_QUADRATURE_ERROR:
        problems.append(
            f"The quadrature is too coarse: it may move estimates by {error:.2g} posterior "
            "standard deviations. Build the model with marginalize=False."
        )
    if problems:
        warn("Do not report these estimates yet.\n- " + "\n- ".join(problems), ConvergenceWarning)
    invalid = ~np.isfinite(derived_draws(table, values))
    for definition, share in zip(table.definitions, invalid.mean(axis=(0, 1)), strict=True):
        if share:
            warn(f"{definition.name!r} has no finite value in {share:.1%} of the draws.")
    variables = {str(name): draws.values for name, draws in fit["posterior"].dataset.items()}
    for caution in blueprint.formulation.cautions(values) + blueprint.target.cautions(variables):
        warn(caution)


def _worst(names: list[str], badness: Reals, limit: float) -> str:
    """List the few names whose `badness` is furthest above the limit."""
    order = np.argsort(-np.nan_to_num(badness, nan=-np.inf))
    return listing(dict.fromkeys(names[k] for k in order if badness[k] > limit), most=4)


def _mixing_problems(names: list[str], ess: Reals, r_hat: Reals, draws: int) -> list[str]:
    """Describe any R-hat that is too high or ESS that is too low, in chains of so many draws."""
    if np.isnan(ess).all():
        return ["The chains are too short to judge, or they never moved. Try more draws."]
    problems = []
    if (r_hat > HIGHEST_R_HAT).any():
        problems.append(
            f"The chains disagree: R-hat reaches {np.nanmax(r_hat):.3f}, and should stay under "
            f"{HIGHEST_R_HAT}. It is too high for {_worst(names, r_hat, HIGHEST_R_HAT)}. Try "
            f"draws={4 * draws}. If they still disagree, the data barely identify these "
            "parameters: simplify the model or give them informative priors."
        )
    if (ess < LOWEST_ESS).any():
        needed = int(np.ceil(1.5 * draws * LOWEST_ESS / np.nanmin(ess) / 500)) * 500
        remedy = (
            f"Try draws={needed}."
            if needed <= _MOST_ADVISED_DRAWS
            else "More draws will hardly help: simplify the model."
        )
        problems.append(
            f"There are too few independent draws: the effective sample size (ESS) falls to "
            f"{np.nanmin(ess):.0f}, and should reach {LOWEST_ESS}. It is too low for "
            f"{_worst(names, -ess, -LOWEST_ESS)}. {remedy}"
        )
    return problems


def _sampler_problems(fit: xr.DataTree, settings: Settings) -> list[str]:
    """Describe any divergences."""
    stats = fit["sample_stats"]
    divergences = int(stats["diverging"].sum()) if "diverging" in stats else 0
    if not divergences:
        return []
    remedy = (
        "Try target_accept=0.99. If they remain, look" if settings.target_accept < 0.99 else "Look"
    )
    return [
        f"{divergences:,} of {stats['diverging'].size:,} draws were divergences: the sampler met a "
        f"region that it could not follow, so estimates may be biased. {remedy} for a factor "
        "with few or weak indicators, or a correlation near 1, and simplify the model or give "
        "that part informative priors."
    ]
