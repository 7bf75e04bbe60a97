"""Rotate a posterior's exploratory factors: after sampling, and again at the user's request."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from pymlfa.engines.effects import effects_dataset, effects_names, read_effects
from pymlfa.errors import ModelError, warn
from pymlfa.kernels.jit import Reals
from pymlfa.results.record import restore
from pymlfa.results.schema import encode_columns, encode_structure
from pymlfa.spec.exploratory import check_blocks, with_rotation
from pymlfa.spec.rotation import Target, read_rotation
from pymlfa.structure.formulate import formulate
from pymlfa.structure.formulation import Formulation
from pymlfa.structure.posterior_variables import DIMENSIONS, coordinates, to_values, to_variables
from pymlfa.structure.rotation import (
    Transforms,
    check_rotatable,
    rotating_transforms,
    transform_values,
    transformed_variables,
)
from pymlfa.structure.rotation_cautions import rotation_cautions


def rotate(
    fit: xr.DataTree, rotation: str, *, orthogonal: bool = False, target: Target = None
) -> xr.DataTree:
    """Return a new fit that has the same draws under another rotation.

    Every rotation fits the data equally well, so nothing is sampled again.

    Parameters
    ----------
    fit : xarray.DataTree
        Of `efa`, or of a model with ``efa()`` blocks. It is left as it is.
    rotation, orthogonal, target
        As in `efa`. A target uses the names that the fit's factors have.

    Returns
    -------
    xarray.DataTree

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.holzinger_swineford()
    >>> model = mlfa.efa(pupils, factors=2, items=["x1", "x2", "x3", "x4", "x5", "x6"])
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> print(mlfa.summary(mlfa.rotate(fit, "varimax")).loc["f1 ~~ f2", "mean"])
    0.0
    """
    source = restore(fit)
    if source.table.rotation is None:
        raise ModelError(
            "This fit has no exploratory factors. They come from efa, or efa() blocks."
        )
    chosen = read_rotation(rotation, orthogonal, target, source.table.rotation.by_variance)
    table = with_rotation(source.table, chosen)
    check_blocks(table)
    check_rotatable(table)
    groups = {path: group.copy() for path, group in fit.to_dict().items()}
    rotated = formulate(table, source.data)
    posterior = DrawRotator(rotated, source).posterior(groups["/posterior"])
    values = to_values(table, {str(name): x.values for name, x in posterior.items()})
    for caution in rotation_cautions(rotated.paths, values.reshape(-1, len(table.rows))):
        warn(caution)
    model = groups["/model"]
    priors = list(zip(model["prior"].values, model["prior_on"].values, strict=True))
    columns = encode_columns(table, priors)
    model = model.assign({name: ("parameter", np.array(x)) for name, x in columns.items()})
    options = json.loads(model.attrs["options"]) | {"rotation": str(chosen)}
    model = model.assign_attrs(structure=encode_structure(table), options=json.dumps(options))
    return xr.DataTree.from_dict(groups | {"/posterior": posterior, "/model": model})


@dataclass(frozen=True)
class DrawRotator:
    """Turns draws of one table into those of another, whose factors differ by a rotation."""

    model: Formulation
    source: Formulation
    """The model that the draws are of. If it is `model` itself, they stay as they are."""
    earlier: Reals | None = None
    """Draws x rows of `model`, whose factors the new draws continue."""
    _last: list[tuple[Reals, Transforms]] = field(default_factory=list, init=False, repr=False)
    """Kept because the last check of convergence rotates the same draws as the final result."""

    def variables(self, variables: Mapping[str, Reals]) -> Mapping[str, Reals]:
        """Rotate the named variables, which are chains x draws x entries. Others are kept."""
        return variables if self.model is self.source else self._rotated(variables)[0]

    def posterior(self, posterior: xr.Dataset) -> xr.Dataset:
        """Rotate a fit's posterior group, with any cluster effects that it stores."""
        if self.model is self.source:
            return posterior
        posterior = posterior.transpose("chain", "draw", ...)
        named = {name: posterior[name].values for name in DIMENSIONS if name in posterior}
        variables, transforms = self._rotated(named)
        new = xr.Dataset(
            {name: (("chain", "draw", DIMENSIONS[name]), x) for name, x in variables.items()},
            coordinates(self.model.table),
        )
        effects = read_effects(self.source, posterior) if self.model.top else None
        kept = _without(posterior, [*named, *effects_names(self.source)])
        if effects is not None:
            shape = (posterior.sizes["chain"], posterior.sizes["draw"], *effects.shape[1:])
            rotated_effects = self._rotated_effects(effects, transforms).reshape(shape)
            new = new.merge(effects_dataset(self.model, rotated_effects))
        return new.merge(kept).assign_attrs(posterior.attrs)

    def _rotated(self, variables: Mapping[str, Reals]) -> tuple[dict[str, Reals], Transforms]:
        table, by_chain = self.model.table, to_values(self.source.table, variables)
        values = by_chain.reshape(-1, by_chain.shape[-1])
        if not (self._last and np.array_equal(self._last[0][0], values)):
            self._last[:] = [(values, rotating_transforms(self.model.paths, values, self.earlier))]
        transforms = self._last[0][1]
        rotated = transform_values(table, values, transforms).reshape(by_chain.shape)
        others = {name: x for name, x in variables.items() if name not in DIMENSIONS}
        return others | to_variables(table, rotated), transforms

    def _rotated_effects(self, effects: Reals, transforms: Transforms) -> Reals:
        """Turn the random loadings among draws x effects x clusters, in place."""
        model = self.model
        for rows, matrices in transformed_variables(model.table, transforms):
            if rows.block[1] and rows.names[0] in model.effects_of(rows.block):
                at = np.array(model.columns(list(rows.names)))[:, None]
                clusters = model.cluster_columns[rows.block]
                effects[:, at, clusters] = matrices @ effects[:, at, clusters]
        return effects


def _without(posterior: xr.Dataset, names: list[str]) -> xr.Dataset:
    """Drop these variables and their dimensions, which return with the rotated factors' names.

    A variable that the user built on the unrotated parameters keeps its dimension, renamed.
    """
    kept = posterior.drop_vars(names, errors="ignore")
    used = {"chain", "draw", *(dim for variable in kept.values() for dim in variable.dims)}
    kept = kept.drop_dims([dim for dim in kept.dims if dim not in used])
    return kept.rename({dim: f"unrotated_{dim}" for dim in DIMENSIONS.values() if dim in used})
