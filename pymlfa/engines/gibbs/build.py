"""The engine for the saturated latent-normal models of `mixed_response`, by Gibbs steps.

Each categorical response stands for normal latent variables, and all the normal variables covary
freely at each of one or two levels (Goldstein, Carpenter, Kenward and Levin, 2009).
"""

import numpy as np

from pymlfa.data.dataset import Dataset
from pymlfa.data.moments import sample_moments
from pymlfa.engines.base import Engine
from pymlfa.engines.gibbs.conditioner import GibbsConditioner
from pymlfa.engines.gibbs.graph import add_responses
from pymlfa.engines.gibbs.target import GibbsTarget
from pymlfa.errors import IdentificationWarning, UnsupportedError, listing, warn
from pymlfa.parameterization.latent_scales import latent_scales, note_empty_categories
from pymlfa.parameterization.prior_graph import Tensor
from pymlfa.parameterization.starts import guess_values
from pymlfa.parameterization.transformation import parameterize
from pymlfa.spec.table import Table
from pymlfa.structure.formulation import Formulation


class GibbsEngine(Engine[Formulation, GibbsTarget]):
    kind = "mixed"
    sampler = "compound"
    # `sem` can write the same table, but promises NUTS, fit indices and any prior.
    factory = "mixed_response"
    has_explicit_graph = False
    conditioner = GibbsConditioner

    def supports(self, table: Table, data: Dataset) -> bool:
        # The steps take one prior for each parameter.
        joint_priors = any(row.matrix_prior or row.prior_scale for row in table.rows)
        if joint_priors and table.nominal:
            raise UnsupportedError(
                "With a nominal response, mixed_response takes no lkj, inv_wishart or hierarchical "
                "prior. Give each parameter a prior of its own, such as a beta for a correlation."
            )
        return len(table.groups) == 1 and len(data.clusters) <= 1 and not joint_priors

    def target(self, model: Formulation) -> GibbsTarget:
        _note_unidentified(model)
        note_empty_categories(model.table, model.data)
        thresholds, scores = latent_scales(model.table, model.data)
        moments = sample_moments(scores)
        guess = guess_values(thresholds.working, moments)
        return GibbsTarget(model, parameterize(thresholds, scores, moments, guess), moments)

    def add_responses(self, model: Formulation, target: GibbsTarget, values: Tensor) -> None:
        add_responses(model, target.parameterization.threshold_transform.restore(values))


def _note_unidentified(model: Formulation) -> None:
    """Warn of covariances whose responses are never observed together, and collinear slopes."""
    table, together = model.table, model.together(0)
    at = {name: k for k, name in enumerate(model.group_responses(0))}
    unknown = [
        row
        for row in table.rows
        if row.is_covariance and row.free and row.lhs in at and row.rhs in at
        if not together[row.level][at[row.lhs], at[row.rhs]]
    ]
    for name in at:
        slopes = [row for row in table.rows if row.op == "~" and row.lhs == name]
        if not slopes:
            continue
        design = model.data.matrix([row.rhs for row in slopes], (0, 0))
        observed = design[~np.isnan(model.data.values[name])] / design.std(axis=0)
        eigenvalues, axes = np.linalg.eigh(np.atleast_2d(np.cov(observed.T, bias=True)))
        involved = (axes[:, eigenvalues < 1e-10] ** 2).sum(axis=1) > 1e-8
        unknown += [slopes[k] for k in np.flatnonzero(involved)]
    if names := [table.name(row) for row in unknown if not row.prior]:
        warn(
            f"The data cannot determine {listing(names)}: the responses are never observed "
            "together, or the predictors are collinear where the response is observed. Estimates "
            "and imputations then rest on the priors. Drop a column, or give informative priors.",
            IdentificationWarning,
        )
