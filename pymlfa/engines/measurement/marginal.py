"""The measurement model's observed variable, on the compiled kernel."""

from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from pymlfa.engines.gaussian.marginal import KernelOp
from pymlfa.engines.gllamm.marginal import observe_jointly
from pymlfa.engines.measurement.discrete import Cells
from pymlfa.engines.measurement.formulation import MeasurementModel
from pymlfa.engines.measurement.target import MeasurementTarget
from pymlfa.kernels.jit import Reals, source_hash
from pymlfa.kernels.measurement.posterior import joint_and_gradients


class TrueValuesOut(KernelOp):
    """The density of the data and the latent coordinates, from the working values and those."""

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        results = joint_and_gradients(*(np.array(x, order="C") for x in inputs))
        for output, result in zip(outputs, results, strict=True):
            output[0] = np.asarray(result)


@register_funcify_default_op_cache_key(TrueValuesOut)
def _funcify(op: Op, **_: Any) -> tuple[Any, int]:
    @numba_njit
    def true_values_out(values: Reals, latents: Reals, ints: Any, reals: Reals) -> tuple[Any, ...]:
        value, d_values, d_latents = joint_and_gradients(values.copy(), latents.copy(), ints, reals)
        return np.asarray(value), d_values, d_latents

    return true_values_out, int(source_hash(joint_and_gradients.__module__), 16)


def add_marginal_responses(model: MeasurementModel, target: MeasurementTarget, values: Any) -> None:
    def joint(values: Any, latents: Any) -> Any:
        constant = np.nansum(Cells(model).constants(model.codes(0))) if model.family else 0.0
        return TrueValuesOut()(values, latents, *target.tuned.layout.data)[0] + constant

    def draw(working: Reals, rng: np.random.Generator) -> Reals:
        return model.replicate(
            target.parameters.parameterization.threshold_transform.restore(working), rng
        )

    observe_jointly(model.responses, values, target.layout.latents, joint, draw)
