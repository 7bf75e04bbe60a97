"""Draw from a model's posterior with its engine's sampler, and return the fit."""

from collections.abc import Callable
from typing import Literal

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations

from pymlfa.arguments import Seed, count, generator, one_of, probability
from pymlfa.defaults import DEFAULT_DRAWS
from pymlfa.engines.attachment import added_names, blueprint_of, density_unchanged
from pymlfa.engines.op import SURVEY_NEEDS_OUR_SAMPLER
from pymlfa.errors import ModelError, UnsupportedError
from pymlfa.imputation.model.graph import ImputationModel
from pymlfa.numerics.threads import using_cores
from pymlfa.results.record import describe
from pymlfa.results.rotation import DrawRotator
from pymlfa.sampling.blas import one_blas_thread
from pymlfa.sampling.compound import sample_compound
from pymlfa.sampling.convergence import FreeParameters
from pymlfa.sampling.diagnosis import diagnose
from pymlfa.sampling.imputation_chains import (
    USUAL_M,
    ChainSettings,
    checked_warm_up,
    sample_imputation_model,
    warn_of_slow_columns,
)
from pymlfa.sampling.nuts import sample_nuts
from pymlfa.sampling.routes import labelled
from pymlfa.sampling.settings import (
    TARGET_ACCEPT,
    Groups,
    Settings,
    checked_cores,
    checked_ess,
    deadline,
    default_tune,
)

_SAMPLERS: dict[str, Callable[..., Groups]] = {"nuts": sample_nuts, "compound": sample_compound}


def sample(
    model: pm.Model,
    *,
    draws: int = DEFAULT_DRAWS,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    sampler: Literal["auto", "nuts", "compound"] = "auto",
    target_accept: float | None = None,
    ess: float | None = None,
    max_seconds: float | None = None,
) -> xr.DataTree:
    """Draw from a model's posterior.

    Ctrl-C stops the chains and returns the draws so far, if any chain has finished its warm-up.

    Parameters
    ----------
    model : pymc.Model
        From a factory. Variables and potentials that were added to it are honoured.
    draws : int, default 1000
        Draws to keep from each chain. If you give both this and `ess`, it is the least number.
    tune : int, optional
        Warm-up draws for each chain. The default is 300, or 1000 for a model that has explicit
        latent variables or additions. With `ess` it is shorter, and is lengthened if need be. An
        `imputation_model` has 100, or 300 if it imputes a predictor of its analysis.
    chains : int, default 4
    cores : int, optional
        Chains to run at once. The default is one for each available core.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same draws on the same machine, whatever `cores` is.
    progressbar : bool, default True
    sampler : {"auto", "nuts", "compound"}, default "auto"
        ``"auto"`` is a compound of Gibbs steps for `mixed_response`, and otherwise NUTS. A model
        with discrete variables gets NUTS and a step for each of those. Where it is quicker, NUTS
        alternates with Gibbs steps for the latent responses of probit items, which ``"nuts"``
        rules out.
    target_accept : float, optional
        Raise it towards 1 for smaller steps and fewer divergences. The default is 0.9, or 0.8 where
        thousands of standardised latent variables keep the steps small anyway. With `ess`, that
        default is raised and the chains start again if a draw diverges.
    ess : float, optional
        Run until every free parameter has this bulk and tail effective sample size, and the chains
        agree. 400 is enough to report estimates and intervals, and is usually the quickest way to
        them. The run also ends, with a warning, if the chains mix too slowly ever to get there.
    max_seconds : float, optional
        Stop after about so many seconds, with the draws so far. Compiling and the warm-up count,
        but are never cut short.

    Returns
    -------
    xarray.DataTree
        The fit: ArviZ's groups, with the parameter table in ``model`` and the data in ``data``.
        The attributes of ``sample_stats`` say how the likelihood was computed.

    Warns
    -----
    ConvergenceWarning
        If the chains disagree, the effective sample size is under 400 or `ess`, a draw diverged, or
        a feedback loop has two solutions that fit about equally well.
    ModelWarning
        If a feedback loop is unstable, a variance is pressed against 0, a weak marker or cause sets
        a scale, or raw paths have very long tails.

    See Also
    --------
    sample_more : Continue the chains of a fit.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> model = mlfa.cfa("verbal =~ x4 + x5 + x6", mlfa.datasets.holzinger_swineford())
    >>> fit = mlfa.sample(model, ess=400, random_seed=1, progressbar=False)
    >>> fit["posterior"]["loadings"].dims
    ('chain', 'draw', 'loading')
    """
    ends_at, rng, chains = deadline(max_seconds), generator(random_seed), count(chains, "chains")
    with_ess = ess is not None
    draws = 1 if with_ess and draws is DEFAULT_DRAWS else count(draws, "draws")
    if isinstance(model, ImputationModel):
        model.check_unchanged()
        one_of(sampler, ("auto", "compound"), "For an imputation model, sampler")
        warm_up = checked_warm_up(tune, model.specification)
        cores = checked_cores(cores, chains)
        run = ChainSettings(
            draws, checked_ess(ess), ends_at, warm_up, chains, cores, USUAL_M, bool(progressbar)
        )
        fit = sample_imputation_model(model.specification, run, rng)
        warn_of_slow_columns(fit, ess)
        return fit
    blueprint, route = blueprint_of(model), route_of(model, sampler)
    accept = TARGET_ACCEPT if target_accept is None else probability(target_accept, "target_accept")
    settings = Settings(
        draws=draws,
        ess=checked_ess(ess),
        deadline=ends_at,
        tune=default_tune(route, with_ess) if tune is None else count(tune, "tune", least=0),
        default_tune=tune is None,
        target_accept=accept,
        default_accept=target_accept is None,
        chains=chains,
        cores=checked_cores(cores, chains),
        seed=int(rng.integers(2**31)),
        progressbar=bool(progressbar),
        parameters=free_parameters(model),
        rotator=DrawRotator(blueprint.formulation, blueprint.sampled),
        may_augment=sampler != "nuts",
    )
    description, attributes = describe(blueprint)
    groups = draw(model, route, settings, rng)
    groups["observed_data"] = labelled(model, find_observations(model))
    if constants := find_constants(model):
        groups["constant_data"] = labelled(model, constants)
    diagnose(groups, blueprint, settings)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups, **description})


def route_of(model: pm.Model, sampler: str) -> str:
    """Return the route by which this `sampler` would sample the model; see `routes`."""
    blueprint = blueprint_of(model)
    # The engine's sampler can stand in for the PyMC graph only while the two have one density.
    by_engine = blueprint.marginalized and density_unchanged(model)
    has_steps = by_engine and blueprint.engine.sampler == "compound"
    _check_sampler(model, sampler, has_steps)
    if blueprint.formulation.table.survey and not by_engine:
        raise UnsupportedError(SURVEY_NEEDS_OUR_SAMPLER)
    if has_steps and sampler != "nuts":
        return "compound"
    return "kernel" if by_engine and not has_steps else "graph"


def free_parameters(model: pm.Model) -> FreeParameters:
    free = {variable.name for variable in model.free_RVs}
    added = [name for name in added_names(model) if name in free]
    return FreeParameters(blueprint_of(model).formulation.table, added)


def draw(model: pm.Model, route: str, settings: Settings, rng: np.random.Generator) -> Groups:
    """Run the chains, and return the groups `posterior` and `sample_stats`."""
    blueprint = blueprint_of(model)
    sampler = _SAMPLERS[blueprint.engine.sampler]
    with one_blas_thread(), using_cores(settings.cores):
        groups = sampler(model, blueprint, route != "graph", settings, rng)
        groups["posterior"] = settings.rotator.posterior(groups["posterior"])
    groups["sample_stats"].attrs["pymc_version"] = pm.__version__
    # An added potential leaves no other trace, and `sample_more` must not rebuild the model then.
    groups["sample_stats"].attrs["extended"] = int(not density_unchanged(model))
    return groups


def _check_sampler(model: pm.Model, sampler: str, has_steps: bool) -> None:
    """Refuse a sampler that the model cannot use. `has_steps` says if its engine's steps apply."""
    if sampler not in ("auto", "nuts", "compound"):
        raise ModelError(f"sampler must be 'auto', 'nuts' or 'compound', not {sampler!r}.")
    discrete = [variable.name for variable in model.discrete_value_vars]
    if sampler == "nuts" and discrete:
        raise ModelError(f"NUTS cannot sample the discrete {discrete}. Use sampler='auto'.")
    if sampler == "compound" and not (discrete or has_steps):
        raise UnsupportedError(
            "This model has no compound sampler: all its parameters are continuous, and NUTS "
            "samples them together. mixed_response has one, unless the model is extended or has "
            "marginalize=False. measurement_error has one for its categories with "
            "marginalize=False. Use sampler='auto'."
        )
