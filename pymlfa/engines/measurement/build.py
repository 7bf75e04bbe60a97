"""From a regression's table and its data to a PyMC model."""

from dataclasses import replace

import numpy as np
import pymc as pm

from pymlfa.data.dataset import Dataset
from pymlfa.data.moments import Moments, sample_moments
from pymlfa.engines.base import Engine
from pymlfa.engines.measurement.conditioner import MeasurementConditioner
from pymlfa.engines.measurement.discrete import Cells
from pymlfa.engines.measurement.explicit import add_explicit_responses
from pymlfa.engines.measurement.feasibility import check_assumptions
from pymlfa.engines.measurement.layout import Layout
from pymlfa.engines.measurement.support import check_support
from pymlfa.engines.measurement.target import FEWEST_NODES, MeasurementTarget
from pymlfa.engines.op import KernelOp, Tensor, observe_jointly
from pymlfa.kernels.jit import Reals
from pymlfa.kernels.measurement.posterior import joint_and_gradients
from pymlfa.parameterization.default_priors import WIDE_SD
from pymlfa.parameterization.packing import prior_slots
from pymlfa.parameterization.space import ParameterSpace
from pymlfa.parameterization.starts import guess_values
from pymlfa.parameterization.stick_breaking import StickBreaking
from pymlfa.parameterization.transformation import Parameterization, parameterize
from pymlfa.parameterization.unknowns import Unknown
from pymlfa.spec.priors import Prior
from pymlfa.spec.regression import error_name
from pymlfa.spec.table import Table
from pymlfa.structure.regression.formulation import RegressionFormulation
from pymlfa.structure.regression.plug_in_estimates import PlugInEstimates, filled
from pymlfa.structure.regression.structure import Structure

# The sd that the default priors take a true category's log odds to have.
_LOGIT_SD = 0.8
_LOGIT_MEAN_SD = 1.5
# Both are for one sd of the term.
_LOGIT_SLOPE_SD, _MISCLASSIFIED_PATH_SD = 1.0, 2.0


class MeasurementEngine(Engine[RegressionFormulation, MeasurementTarget]):
    kind = "measurement"
    conditioner = MeasurementConditioner

    def supports(self, table: Table, data: Dataset) -> bool:
        return table.regression is not None

    def target(self, model: RegressionFormulation) -> MeasurementTarget:
        rough = PlugInEstimates(model)
        check_support(rough)
        check_assumptions(rough)
        plan = _plan(rough)
        layout = Layout(model, FEWEST_NODES, prior_slots(plan))
        return MeasurementTarget(ParameterSpace(plan, layout.data), layout)

    def add_responses(
        self, model: RegressionFormulation, target: MeasurementTarget, values: Tensor
    ) -> None:
        def log_joint(values: Tensor, latents: Tensor) -> Tensor:
            constant = np.nansum(Cells(model).constants(model.codes(0))) if model.family else 0.0
            packed = target.tuned.layout.data
            return KernelOp(joint_and_gradients)(values, latents, *packed)[0] + constant

        def simulate(values: Reals, rng: np.random.Generator) -> Reals:
            return model.replicate(target.parameterization.threshold_transform.restore(values), rng)

        observe_jointly(model.responses, values, target.layout.latents, log_joint, simulate)

    def add_explicit_responses(
        self,
        graph: pm.Model,
        model: RegressionFormulation,
        target: MeasurementTarget,
        values: Tensor,
        constants: Tensor,
    ) -> None:
        add_explicit_responses(model, target.parameterization.threshold_transform.restore(values))


def _plan(rough: PlugInEstimates) -> Parameterization:
    """The priors of a path model, in which each term is a variable."""
    table = rough.structure.table
    scores = replace(rough.structure.data, values=_scores(rough))
    moments = sample_moments(scores)
    plan = parameterize(StickBreaking(table, table), scores, moments, guess_values(table, moments))
    unknowns = [_narrowed(rough.structure, moments, unknown) for unknown in plan.unknowns]
    return replace(plan, unknowns=unknowns)


def _narrowed(structure: Structure, moments: Moments, unknown: Unknown) -> Unknown:
    """Misclassified data seldom rule out that a true category is empty, and its effects are then
    free. Wide priors would give that region most of the posterior."""
    row = structure.table.rows[unknown.row]
    if row.prior or row.op not in ("~", "~1"):
        return unknown
    centre, sd = unknown.prior.arguments
    if any(row.lhs in structure.logits(name) for name in structure.regression.uncertain):
        sd = _LOGIT_SLOPE_SD / moments.sd[row.rhs] if row.rhs else _LOGIT_MEAN_SD
    elif any(atom.variable in structure.matrices for atom in structure.atoms(row.rhs)[0]):
        sd *= _MISCLASSIFIED_PATH_SD / WIDE_SD
    return replace(unknown, prior=Prior("normal", (centre, sd)))


def _scores(rough: PlugInEstimates) -> dict[str, Reals]:
    """Rough values of each of the table's variables, whose moments set the default priors."""
    structure = rough.structure
    response, data = structure.response, structure.data
    found = {name: own for name, own in rough.terms.items() if name}
    found[response.name] = rough.measurement(response)
    if family := structure.family:
        found[response.name] = family.scores(found[response.name], data.exposure(response.name))
    for name in structure.regression.uncertain:
        found |= _logit_scores(rough, name) or {name: filled(rough.observed[name])}
    rng = np.random.default_rng(0)
    for variable in structure.regression.measured:
        if len(variable.columns) > 1:
            found[error_name(variable.name)] = found[variable.name] - np.nanmean(
                found[variable.name]
            )
            # A drift is a slope on something of sd 1, and so has the measurement's units.
            found |= {x: _standard(rng.standard_normal(data.size)) for x in variable.columns[1:]}
    return found


def _logit_scores(rough: PlugInEstimates, name: str) -> dict[str, Reals]:
    structure = rough.structure
    dummies = [filled(rough.observed[x]) for x in structure.dummies(name)]
    logs = np.log([own.mean() + 0.5 / len(own) for own in dummies])
    return {
        lhs: logs[k] - logs[0] + _LOGIT_SD * _standard(max(dummies, key=np.std))
        for k, lhs in enumerate(structure.logits(name), start=1)
    }


def _standard(values: Reals) -> Reals:
    return (values - values.mean()) / values.std()
