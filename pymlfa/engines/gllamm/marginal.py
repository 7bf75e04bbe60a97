"""The generalised model's observed variable, on the compiled kernel."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from pymlfa.engines.gaussian.marginal import KernelOp, observe_responses
from pymlfa.engines.gllamm.formulation import GeneralizedModel
from pymlfa.engines.gllamm.target import LATENTS, GeneralizedTarget
from pymlfa.errors import UnsupportedError
from pymlfa.kernels.gllamm.posterior import joint_and_gradients
from pymlfa.kernels.jit import Reals, source_hash


class JointDensity(KernelOp):
    """Of the data and the latent coordinates, from the table's values and those coordinates."""

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        results = joint_and_gradients(*(np.array(x, order="C") for x in inputs))
        for output, result in zip(outputs, results, strict=True):
            output[0] = np.asarray(result)


@register_funcify_default_op_cache_key(JointDensity)
def _funcify(op: Op, **_: Any) -> tuple[Any, int]:
    @numba_njit
    def joint_density(
        values: Reals, latents: Reals, ints: Any, reals: Reals
    ) -> tuple[Reals, Reals, Reals]:
        value, d_values, d_latents = joint_and_gradients(values.copy(), latents.copy(), ints, reals)
        return np.asarray(value), d_values, d_latents

    return joint_density, int(source_hash(joint_and_gradients.__module__), 16)


def add_kernel_responses(model: GeneralizedModel, target: GeneralizedTarget, values: Any) -> None:
    plan = target.parameters.parameterization

    def joint(values: Any, latents: Any) -> Any:
        constant = sum(model.constants(level).sum() for level in range(model.top + 1))
        return JointDensity()(values, latents, *target.for_graph.layout.data)[0] + constant

    def draw(working: Reals, rng: np.random.Generator) -> Reals:
        return model.replicate(
            plan.threshold_transform.restore(plan.factor_scaling.to_reported(working)[0]), rng
        )

    observe_jointly(model.responses, values, target.layout.latents, joint, draw)


def observe_jointly(
    responses: Reals,
    values: Any,
    size: int,
    joint: Callable[[Any, Any], Any],
    draw: Callable[[Reals, np.random.Generator], Reals],
) -> None:
    """Add so many latent coordinates, and `responses`, whose NaN cells are integrated out.

    The coordinates are standard normal a priori, and the responses' density makes up the rest of
    the `joint` one. Forward sampling ignores them, and draws new latent variables.
    """
    latents = pt.zeros(0)
    if size:
        pm.modelcontext(None).add_coord(f"{LATENTS}_dim", length=size)
        latents = pm.Normal(LATENTS, dims=f"{LATENTS}_dim")

    def logp(value: Any, values: Any, latents: Any) -> Any:
        if not isinstance(value, Constant) or not np.array_equal(value.data, responses, True):
            raise UnsupportedError(
                "The compiled likelihood holds the responses that the model was built with. Build "
                "a model for the new data, or use marginalize=False."
            )
        return joint(values, latents) + pt.sqr(latents).sum() / 2

    observe_responses(responses, [values, latents], logp, draw)
