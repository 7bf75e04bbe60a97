"""The general engine, which fits a model as a system of equations.

It takes what the quicker engines do not: regressions on predictors with measurement error, and path
models with products, or with unknown categories. Its density is p(data, sampled latent variables |
parameters), which NUTS samples. Unknown categories are summed over, and variables that enter
linearly are integrated out exactly. The linear predictor of a single non-Gaussian response is
integrated by adaptive Gauss-Hermite quadrature. Cluster effects and all other unknowns are sampled.
"""

from pymlfa.data.dataset import Dataset
from pymlfa.engines.base import Engine
from pymlfa.engines.general.conditioner import GeneralConditioner
from pymlfa.engines.general.dynamic_conditioner import DynamicConditioner
from pymlfa.engines.general.dynamic_layout import layout_class
from pymlfa.engines.general.explicit import add_explicit_responses
from pymlfa.engines.general.layout import Layout
from pymlfa.engines.general.priors import parameterize_system
from pymlfa.engines.general.target import FEWEST_NODES, GeneralTarget
from pymlfa.engines.op import observe_jointly
from pymlfa.errors import UnsupportedError, warn
from pymlfa.kernels.general.posterior import joint_and_gradients
from pymlfa.parameterization.identification import check_identification
from pymlfa.parameterization.latent_scales import note_empty_categories
from pymlfa.parameterization.packing import prior_slots
from pymlfa.parameterization.prior_graph import Scales, Tensor
from pymlfa.parameterization.space import ParameterSpace
from pymlfa.spec.table import Table
from pymlfa.structure.system.formulation import SystemFormulation
from pymlfa.structure.system.path_formulation import PathFormulation

_MOST_INNER_WEIGHT_SD = 0.5
"""For weights with a mean of 1. Up to this, the bias was under a tenth of a standard error."""


def _circumstance(model: PathFormulation) -> str:
    """Say what brought a path model to this engine."""
    return f"in a model with {model.table.general_features[0]}"


class GeneralEngine(Engine[SystemFormulation, GeneralTarget]):
    kind = "measurement"
    conditioner: type[GeneralConditioner] = GeneralConditioner

    def supports(self, table: Table, data: Dataset) -> bool:
        return True

    def target(self, model: SystemFormulation) -> GeneralTarget:
        parameterization, moments, guess = parameterize_system(model.system)
        if isinstance(model, PathFormulation):
            _refuse_latent_responses_that_explain(model)
            if not model.table.lag_rows:
                _refuse_loadings_without_a_sign(model)
            check_identification(model.paths, moments, guess)
        note_empty_categories(model.table, model.data)
        transform, priors = parameterization.threshold_transform, prior_slots(parameterization)
        working, survey = parameterization.table, model.system.data.survey
        layout = layout_class(model.system)(
            model.system, transform, working, priors, FEWEST_NODES, survey
        )
        _note_approximate_weights(layout)
        return GeneralTarget(ParameterSpace(parameterization, layout.data), model, layout)

    def add_responses(
        self, model: SystemFormulation, target: GeneralTarget, values: Tensor
    ) -> None:
        observe_jointly(target, values, joint_and_gradients)

    def add_explicit_responses(
        self, model: SystemFormulation, target: GeneralTarget, values: Tensor, scales: Scales
    ) -> None:
        add_explicit_responses(model.system, values, scales)


class DynamicEngine(GeneralEngine):
    """The same with lags, where a Kalman filter links each row to the earlier ones."""

    kind = "dynamic"
    conditioner = DynamicConditioner

    def supports(self, table: Table, data: Dataset) -> bool:
        return bool(table.lag_rows)


def _note_approximate_weights(layout: Layout) -> None:
    """Warn of very unequal weights inside clusters, for units whose latent variables are sampled.

    Such a weight is on the joint density of the unit's data and latent variables. That equals a
    weight on the data's density only if their posterior is normal.
    """
    system, survey = layout.system, layout.weights.survey
    if survey is None or system.table.survey is None:
        return
    first = 0 if layout.latents > layout.cluster_latents else 1
    for level in range(first, system.top):
        if survey.conditional_weights[level].std() > _MOST_INNER_WEIGHT_SD:
            warn(
                f"The weights {system.table.survey.weights[level]!r} are very unequal inside "
                "clusters. This model's weighted likelihood is then approximate, and estimates can "
                "be off by half a standard error or more. Compare with trimmed weights."
            )


def _refuse_latent_responses_that_explain(model: PathFormulation) -> None:
    """Refuse a path from a categorical response, or a residual covariance with one.

    This engine integrates the latent response's noise out in its family, so nothing else can depend
    on it.
    """
    table = model.paths.table
    for row in (row for row in table.rows if not row.absent):
        for name in row.variables if row.is_covariance else row.causes if row.is_path else []:
            family = table.discrete.get(name)
            if family and family.owns_residual and table.home_level(row.group, name) == row.level:
                remedy = (
                    f"Let a factor carry the association, or write '{row.lhs} ~~ 0*{row.rhs}'."
                    if row.is_covariance
                    else f"Fit the regression on {name!r} as a model of its own."
                )
                raise UnsupportedError(
                    f"{table.name(row)!r}: the categorical response {name!r} cannot have a "
                    f"residual covariance or explain another variable {_circumstance(model)}. "
                    f"{remedy}"
                )


def _refuse_loadings_without_a_sign(model: PathFormulation) -> None:
    """Refuse a factor of the rows whose loadings are all random.

    Each cluster could reverse its sign, and the sampler would stay in one of those modes.
    """
    table = model.paths.table
    for group, level, name in sorted(table.latents):
        rows = (table.rows[position] for position in table.blocks[group, level])
        loadings = [row for row in rows if row.key[:2] == (name, "=~") and not row.absent]
        if loadings and not level and all(row.random for row in loadings):
            remedy = "Impute the missing categories first, or give them a category of their own."
            remedy = "Give one a fixed value." if table.general_features else remedy
            raise UnsupportedError(
                f"Every loading of {name!r} is random, which is not possible "
                f"{_circumstance(model)}. {remedy}"
            )
