"""The observed variable with the latent variables integrated out."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from pymlfa.engines.gaussian.data_slots import pack_model
from pymlfa.engines.gaussian.formulation import LatentModel
from pymlfa.engines.gaussian.simulation import draw_new, to_responses
from pymlfa.errors import UnsupportedError
from pymlfa.kernels.gaussian.posterior import likelihood_and_gradient
from pymlfa.kernels.jit import Reals, source_hash
from pymlfa.kernels.pack import Pack
from pymlfa.parameterization.transformation import Parameterization

# Forward sampling of our two custom distributions is NumPy by design, and nothing to warn about.
warnings.filterwarnings(
    "ignore", "Numba will use object mode to run CustomDist_(responses|raw_cholesky)_rv"
)


class KernelOp(Op):
    """A log density from some vectors and a pack. Its gradients by the vectors are outputs too."""

    __props__ = ()

    def make_node(self, *given: Any) -> Apply:
        inputs = [pt.as_tensor_variable(x) for x in given]
        return Apply(self, inputs, [pt.dscalar(), *(x.type() for x in inputs[:-2])])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[k < len(node.inputs) - 2] * len(node.outputs) for k in range(len(node.inputs))]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        if all(isinstance(own.type, DisconnectedType) for own in cotangents[1:]):
            gradients = [cotangents[0] * own for own in outputs[1:]]
        else:
            remedy = "Use marginalize=False."
            gradients = [
                grad_not_implemented(self, k, x, remedy) for k, x in enumerate(inputs[:-2])
            ]
        return [*gradients, DisconnectedType()(), DisconnectedType()()]


class MarginalLikelihood(KernelOp):
    """The log-likelihood without its constant, from the table's values."""

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        value, gradient = likelihood_and_gradient(*(np.array(x, order="C") for x in inputs))
        outputs[0][0], outputs[1][0] = np.asarray(value), gradient


@register_funcify_default_op_cache_key(MarginalLikelihood)
def _funcify(op: Op, **_: Any) -> tuple[Any, int]:
    @numba_njit
    def marginal_likelihood(values: Reals, ints: Any, reals: Reals) -> tuple[Reals, Reals]:
        value, gradient = likelihood_and_gradient(values.copy(), ints, reals)
        return np.asarray(value), gradient

    # PyTensor's cache key does not see the kernels' source.
    return marginal_likelihood, int(source_hash(likelihood_and_gradient.__module__), 16)


def add_marginal_responses(
    model: LatentModel, plan: Parameterization, data: Pack, values: Any
) -> None:
    """Add `responses`, a matrix whose NaN cells are integrated out."""
    observed = model.responses

    def logp(value: Any, values: Any) -> Any:
        if not isinstance(value, Constant):
            raise UnsupportedError(
                "The marginal likelihood needs constant responses. Build a model for the new "
                "data, or use marginalize=False."
            )
        same = np.array_equal(value.data, observed, equal_nan=True)
        own = data if same else pack_model(model, plan, value.data)
        return MarginalLikelihood()(values, *own)[0] + model.log_constant(value.data)

    def draw(working: Reals, rng: np.random.Generator) -> Reals:
        return to_responses(model, draw_new(model, plan.blocks, working, rng))

    observe_responses(observed, [values], logp, draw)


def observe_responses(
    observed: Reals,
    vectors: list[Any],
    logp: Callable[..., Any],
    draw: Callable[[Reals, np.random.Generator], Reals],
) -> None:
    """`logp` takes all the vectors, and `draw` the first."""

    def random(values: Reals, *_: Reals, rng: np.random.Generator, size: Any = None) -> Reals:
        batch = np.broadcast_shapes(values.shape[:-1], size or ())
        every = np.broadcast_to(values, (*batch, values.shape[-1])).reshape(-1, values.shape[-1])
        return np.reshape([draw(one, rng) for one in every], (*batch, *observed.shape))

    inputs = ",".join(f"(v{k})" for k in range(len(vectors)))
    pm.CustomDist(
        "responses",
        *vectors,
        logp=logp,
        random=random,
        signature="{}->({},{})".format(inputs, *observed.shape),
        # A tensor, because PyMC would sample the NaN cells of an array.
        observed=pt.as_tensor_variable(observed),
        dims=("row", "response"),
    )
