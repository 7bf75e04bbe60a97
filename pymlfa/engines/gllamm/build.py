"""The engine for discrete responses, several classifications, and paths that vary between rows.

These are generalised linear latent and mixed models (GLLAMMs; Rabe-Hesketh, Skrondal and Pickles,
2004). The clusters' effects are sampled. The rows' latent variables are integrated out exactly or
on a grid, or are sampled where a grid would be too large.
"""

import numpy as np

from pymlfa.data.dataset import Dataset
from pymlfa.data.moments import sample_moments
from pymlfa.engines.base import Engine
from pymlfa.engines.explicit.graph import add_explicit_responses
from pymlfa.engines.gllamm.conditioner import GllammConditioner
from pymlfa.engines.gllamm.layout import arrange
from pymlfa.engines.gllamm.target import GllammTarget
from pymlfa.engines.op import observe_jointly
from pymlfa.errors import UnsupportedError
from pymlfa.kernels.gllamm.posterior import joint_and_gradients
from pymlfa.kernels.pack import pack
from pymlfa.parameterization.identification import check_identification, generic_values
from pymlfa.parameterization.latent_scales import latent_scales, note_empty_categories
from pymlfa.parameterization.packing import prior_slots
from pymlfa.parameterization.prior_graph import Scales, Tensor
from pymlfa.parameterization.space import ParameterSpace
from pymlfa.parameterization.starts import guess_values
from pymlfa.parameterization.transformation import parameterize
from pymlfa.spec.table import Table
from pymlfa.structure.formulation import Formulation


class GllammEngine(Engine[Formulation, GllammTarget]):
    kind = "generalized"
    conditioner = GllammConditioner

    def supports(self, table: Table, data: Dataset) -> bool:
        return not (table.nominal or table.general_features or table.varying)

    def target(self, model: Formulation) -> GllammTarget:
        table, data = model.table, model.data
        thresholds, scores = latent_scales(table, data)
        moments = sample_moments(scores)
        guess = guess_values(thresholds.working, moments)
        parameterization = parameterize(thresholds, scores, moments, guess)
        # Values with no accidental zeros or ties show which latent variables each row needs.
        generic = parameterization.factor_scaling.to_working(
            generic_values(thresholds.working, guess)
        )
        generic[table.varying] = parameterization.start[table.varying]
        priors = prior_slots(parameterization)
        arrangement = arrange(model, parameterization.blocks, thresholds, generic, priors)
        check_identification(model, moments, guess)
        if table.survey and not arrangement.dimensions:
            raise UnsupportedError("A survey design needs factors that vary and load on the items.")
        note_empty_categories(table, data)
        sds = {node[2]: sd for node, sd in guess.sd.items() if node[1]} | moments.sd
        return GllammTarget(
            ParameterSpace(parameterization, pack(arrangement.base)),
            model,
            arrangement.first_layout(),
            np.array([sds[name] for name in model.effect_names]),
        )

    def add_responses(self, model: Formulation, target: GllammTarget, values: Tensor) -> None:
        observe_jointly(target, values, joint_and_gradients)

    def add_explicit_responses(
        self, model: Formulation, target: GllammTarget, values: Tensor, scales: Scales
    ) -> None:
        structures = target.layout.arrangement.structures
        bases = {basis.block.key: basis for x in structures for basis in x.latent_bases}
        add_explicit_responses(model, target.parameterization, values, scales, bases)


class VaryingGllammEngine(GllammEngine):
    """The same engine, under the name that fits with varying paths record."""

    kind = "varying"

    def supports(self, table: Table, data: Dataset) -> bool:
        return bool(table.varying) and not (table.nominal or table.general_features)
