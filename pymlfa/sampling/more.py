"""Continue the chains of a fit, which is REALCOM's "More iterations".

A fit holds its parameter table and its data, so its model can be built again. Each chain then goes
on from the parameters of its last draw. A fit keeps neither the sampler's tuning nor the rows'
latent variables, so the chains warm up again before they add draws.
"""

import json
import re
import zlib

import numpy as np
import pymc as pm
import xarray as xr

from pymlfa.arguments import Seed, count, generator
from pymlfa.engines.attachment import blueprint_of, density_unchanged
from pymlfa.engines.base import AUGMENTED_PATH
from pymlfa.engines.build import build_model
from pymlfa.engines.effects import effects_names
from pymlfa.errors import FitError, collecting, listing, warn
from pymlfa.results.record import POOLED_ATTRIBUTE, check_fit, read_engine, read_values, restore
from pymlfa.results.rotation import DrawRotator
from pymlfa.results.schema import encode_columns, encode_structure
from pymlfa.sampling.diagnosis import diagnose
from pymlfa.sampling.sample import draw, free_parameters, route_of
from pymlfa.sampling.settings import (
    TARGET_ACCEPT,
    Groups,
    Settings,
    checked_cores,
    checked_ess,
    deadline,
    default_tune,
)
from pymlfa.sampling.stopping import ESS, as_arrays, join_runs
from pymlfa.structure.formulation import Formulation
from pymlfa.structure.posterior_variables import DIMENSIONS

_CONTINUED = ("posterior", "sample_stats")
_PASS_IT = "Pass the model that was sampled, as in sample_more(fit, model=model)."


def sample_more(
    fit: xr.DataTree,
    *,
    draws: int | None = None,
    ess: float | None = None,
    max_seconds: float | None = None,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> xr.DataTree:
    """Return a new fit in which the chains of `fit` go on.

    Parameters
    ----------
    fit : xarray.DataTree
        From `sample`, `sample_more` or `load`. It is left as it is.
    draws : int, optional
        Draws to add to each chain. If you give both this and `ess`, it is the least number. With
        neither, the chains double in length.
    ess : float, optional
        Go on until the old and the new draws together have this bulk and tail effective sample
        size in every free parameter, and the chains agree. If they do already, nothing is added.
    max_seconds, cores, progressbar
        As in `sample`.
    random_seed : int or numpy.random.Generator, optional
        It is combined with the last draws of `fit`, so the seed that made those can be used again.
    model : pymc.Model, optional
        The model that was sampled. It is needed only if you added variables or potentials to it,
        since a fit does not hold those. Its `pymc.Data` are set to the values that the fit has.

    Returns
    -------
    xarray.DataTree
        The old draws followed by the new. Groups that were computed from the old draws alone, such
        as ``log_likelihood``, are left out with a warning.

    Raises
    ------
    FitError
        If the model cannot be built again with the same priors, or `model` is another one.

    Warns
    -----
    ConvergenceWarning, ModelWarning
        As in `sample`, about all the draws.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> model = mlfa.cfa("verbal =~ x4 + x5 + x6", mlfa.datasets.holzinger_swineford())
    >>> fit = mlfa.sample(model, draws=200, random_seed=1, progressbar=False)
    >>> longer = mlfa.sample_more(fit, draws=800, random_seed=1, progressbar=False)
    >>> longer["posterior"].sizes["draw"]
    1000
    """
    ends_at, earlier, formulation = deadline(max_seconds), _earlier_run(fit), restore(fit)
    values, attributes = read_values(fit, formulation.table), earlier["sample_stats"].attrs
    if model is None:
        model = _build_again(fit, formulation, earlier)
    elif _content(blueprint_of(model).formulation) != _content(formulation):
        raise FitError("This model has other parameters or other data than the fit.")
    _check_same_priors(model, fit)
    route = _same_route(model, earlier)
    _check_variables(model, earlier["posterior"], route)
    _restore_constants(model, fit)
    blueprint, (chains, length, rows) = blueprint_of(model), values.shape
    last_draws = zlib.crc32(np.ascontiguousarray(values[:, -1]))
    rng = np.random.default_rng([int(generator(random_seed).integers(2**31)), last_draws, length])
    settings = Settings(
        draws=(length if ess is None else 1) if draws is None else count(draws, "draws"),
        ess=checked_ess(ess),
        deadline=ends_at,
        tune=max(int(attributes["tuning_steps"]), default_tune(route, with_ess=True)),
        default_tune=bool(attributes.get("default_tune", True)),
        target_accept=_target_accept(attributes),
        default_accept=bool(attributes.get("default_target_accept", True)),
        chains=chains,
        cores=checked_cores(cores, chains),
        seed=int(rng.integers(2**31)),
        progressbar=bool(progressbar),
        parameters=free_parameters(model),
        rotator=DrawRotator(blueprint.formulation, blueprint.sampled, values.reshape(-1, rows)),
        may_augment=attributes.get("likelihood_path") == AUGMENTED_PATH,
        earlier=earlier["posterior"],
    )
    convergence = settings.parameters.convergence(as_arrays(earlier["posterior"]))
    if draws is None and settings.ess is not None and convergence.reaches(settings.ess):
        earlier["sample_stats"].attrs = attributes | {
            "stopped_by": ESS,
            "target_accept": settings.target_accept,
        }
        diagnose(earlier, blueprint, settings)
        return fit.copy(deep=True)
    groups = _joined(earlier, draw(model, route, settings, rng))
    diagnose(groups, blueprint, settings)
    return xr.DataTree.from_dict(_without_draws(fit) | groups)


def _earlier_run(fit: xr.DataTree) -> Groups:
    if POOLED_ATTRIBUTE in check_fit(fit)["model"].attrs:
        raise FitError(
            "A pooled fit cannot be continued. Continue each imputation's, and pool again."
        )
    if "sample_stats" not in fit.children:
        raise FitError("The fit has lost its sample_stats, which say how to continue its chains.")
    try:
        return {name: fit[name].to_dataset().transpose("chain", "draw", ...) for name in _CONTINUED}
    except ValueError:
        raise FitError("Keep the chain and draw dimensions when you select from a fit.") from None


def _target_accept(attributes: dict) -> float:
    """Return the earlier run's. Older fits have it only among nutpie's settings, if at all."""
    if "target_accept" in attributes:
        return float(attributes["target_accept"])
    settings = attributes.get("inference_library_settings", "")
    stated = re.search(r'"target_accept": (0\.\d+)', settings)
    return float(stated[1]) if stated else TARGET_ACCEPT


def _build_again(fit: xr.DataTree, formulation: Formulation, earlier: Groups) -> pm.Model:
    """Build the fit's model as its factory did, unless the user has added to that."""
    options, attributes = json.loads(fit["model"].attrs["options"]), earlier["sample_stats"].attrs
    # Older fits do not say whether they were extended. Only one from the PyMC graph can have been.
    if attributes.get("extended", attributes["route"] == "graph"):
        raise FitError(f"The fit does not hold what may have been added to its model. {_PASS_IT}")
    # A factory's warnings were given when it was called.
    with collecting():
        return build_model(formulation.table, formulation.data, options["marginalize"], options)


def _check_same_priors(model: pm.Model, fit: xr.DataTree) -> None:
    """Refuse a model whose priors or engine are not those that the fit's draws come from."""
    blueprint, stored = blueprint_of(model), fit["model"].dataset
    priors = [prior for prior, _ in blueprint.priors]
    changed = stored["parameter"].values[stored["prior"].values != priors]
    if len(changed) or blueprint.engine is not read_engine(fit):
        raise FitError(
            "The fit has other priors than this model, or than this version of pymlfa would give "
            f"it{f', for {listing(changed.tolist(), most=4)}' if len(changed) else ''}. Its chains "
            "cannot be continued: sample the model again."
        )


def _content(formulation: Formulation) -> list[object]:
    """List the table and the data, in a form that can be compared."""
    table, data = formulation.table, formulation.data
    arrays = [
        *(data.values[name] for name in sorted(data.values)),
        *(clusters.codes for clusters in data.clusters),
        *formulation.members.values(),
    ]
    no_priors = [("", "")] * len(table.rows)
    return [
        json.dumps(encode_columns(table, no_priors)),
        encode_structure(table),
        *(np.nan_to_num(array, nan=np.inf).tobytes() for array in arrays),
    ]


def _same_route(model: pm.Model, earlier: Groups) -> str:
    """Return the earlier route, after checking that the model still allows it."""
    attributes, extended = earlier["sample_stats"].attrs, not density_unchanged(model)
    route = attributes["route"]
    sampler = "nuts" if route == "graph" and not model.discrete_value_vars else "auto"
    if route_of(model, sampler) != route or attributes.get("extended", extended) != extended:
        raise FitError("This model has other additions, or another marginalize=, than the fit.")
    return route


def _check_variables(model: pm.Model, posterior: xr.Dataset, route: str) -> None:
    """Refuse draws that have variables which the model lacks, or lack some that the route needs."""
    formulation = blueprint_of(model).formulation
    # The graph lacks the correlations and definitions of rotated factors.
    of_rotation = DIMENSIONS if formulation.table.efa_blocks else ()
    known = {*model.named_vars, *effects_names(formulation), *of_rotation}
    if added := [name for name in posterior.data_vars if name not in known]:
        raise FitError(
            f"The posterior has {listing(added)}, which the model lacks. {_PASS_IT} If you "
            "computed them after sampling, drop them first."
        )
    if route == "graph":
        needed = [variable.name for variable in model.free_RVs]
    else:
        raw_variables = blueprint_of(model).target.parameterization.raw_variables
        needed = list(raw_variables) if route == "kernel" else []
    if lacking := [name for name in needed if name not in posterior]:
        raise FitError(
            f"The fit's posterior lacks {listing(lacking)}, from which its chains would go on. "
            "Keep every variable when you select from a fit."
        )


def _restore_constants(model: pm.Model, fit: xr.DataTree) -> None:
    """Give the model's `pm.Data` the values that they had, such as those that set the signs."""
    if "constant_data" in fit.children:
        for name, constant in fit["constant_data"].data_vars.items():
            if name in model.named_vars:
                model[name].set_value(constant.values)


def _joined(earlier: Groups, later: Groups) -> Groups:
    """Put the two runs end to end. After Ctrl-C the later may lack chains, and is left out."""
    if later["posterior"].sizes["chain"] < earlier["posterior"].sizes["chain"]:
        raise KeyboardInterrupt
    groups = join_runs(earlier, later)
    before, attributes = earlier["sample_stats"].attrs, groups["sample_stats"].attrs
    attributes["sampling_time"] += before.get("sampling_time", 0.0)
    if "quadrature_error" in before:
        errors = before["quadrature_error"], attributes.get("quadrature_error", 0.0)
        attributes["quadrature_error"] = max(errors)
    return groups


def _without_draws(fit: xr.DataTree) -> Groups:
    """Return copies of the groups that more draws do not outdate, and name the others."""
    groups = fit.to_dict()
    outdated = [
        path
        for path, group in groups.items()
        if "draw" in group.dims and not path.startswith("/prior")
    ]
    if dropped := [path[1:] for path in outdated if path[1:] not in _CONTINUED]:
        warn(f"The new fit lacks {listing(dropped)}, which had only the earlier draws.")
    return {path: group.copy(deep=True) for path, group in groups.items() if path not in outdated}
