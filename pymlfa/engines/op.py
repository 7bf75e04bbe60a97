"""Give a PyMC model its observed variable, with a compiled kernel as the log density.

The variable is `responses`, a matrix of rows x responses whose NaN cells are integrated out. It has
one log density for the whole data set. `pymlfa.sample` calls the kernels directly, so this graph
serves PyMC's own functions and the models that a user has extended.

A pack is the pair of an integer and a real array in which a kernel gets the model and its data.
The working values are the table's values as the sampler parameterises them, one for each row.
"""

import importlib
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

from pymlfa.engines.base import Target
from pymlfa.engines.joint_target import JointTarget
from pymlfa.errors import UnsupportedError
from pymlfa.kernels.jit import Ints, Reals, source_hash
from pymlfa.parameterization.prior_graph import Tensor
from pymlfa.structure.formulation import Formulation

type Simulator = Callable[[Reals, np.random.Generator], Reals]
"""Draws the rows x responses under one vector of values."""

LATENTS = "latent_coordinates"
SURVEY_NEEDS_OUR_SAMPLER = (
    "A model with a survey design has no density in PyMC, whose samplers would give intervals that "
    "ignore the design. Use pymlfa.sample, on the model as its factory returned it."
)

# Forward sampling of our two custom distributions is NumPy by design, and nothing to warn about.
warnings.filterwarnings(
    "ignore", "Numba will use object mode to run CustomDist_(responses|raw_cholesky)_rv"
)


class KernelOp(Op):
    """A compiled log density as a PyTensor operation.

    The kernel takes the working values, then any latent coordinates, then the two arrays of a pack.
    It returns the log density, followed by its gradient by each of the one or two vectors.
    """

    # The kernel is held by its name, which PyTensor can compare, hash and pickle.
    __props__ = ("module", "function")

    def __init__(self, kernel: Callable[..., tuple[Any, ...]]) -> None:
        self.module, self.function = kernel.__module__, kernel.__name__

    @property
    def kernel(self) -> Any:
        return getattr(importlib.import_module(self.module), self.function)

    def make_node(self, *arguments: Any) -> Apply:
        inputs = [pt.as_tensor_variable(x) for x in arguments]
        return Apply(self, inputs, [pt.dscalar(), *(x.type() for x in inputs[:-2])])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        results = self.kernel(*(np.array(x, order="C") for x in inputs))
        for output, result in zip(outputs, results, strict=True):
            output[0] = np.asarray(result)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[k < len(node.inputs) - 2] * len(node.outputs) for k in range(len(node.inputs))]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        """Differentiate the log density. The kernels have no second derivatives."""
        if all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            gradients = [cotangents[0] * gradient for gradient in outputs[1:]]
        else:
            remedy = "Use marginalize=False."
            gradients = [
                grad_not_implemented(self, k, x, remedy) for k, x in enumerate(inputs[:-2])
            ]
        return [*gradients, DisconnectedType()(), DisconnectedType()()]


@register_funcify_default_op_cache_key(KernelOp)
def _funcify(op: KernelOp, node: Apply, **_: Any) -> tuple[Any, int]:
    """Return the operation for PyTensor's Numba back end, and a number for its cache key."""
    kernel = op.kernel

    def marginal(values: Reals, ints: Ints, reals: Reals) -> tuple[Reals, Reals]:
        value, d_values = kernel(values.copy(), ints, reals)
        return np.asarray(value), d_values

    def joint(values: Reals, latents: Reals, ints: Ints, reals: Reals) -> tuple[Reals, ...]:
        value, d_values, d_latents = kernel(values.copy(), latents.copy(), ints, reals)
        return np.asarray(value), d_values, d_latents

    # PyTensor's cache key does not see the kernels' source.
    version = int(source_hash(op.module), 16)
    return numba_njit(marginal if len(node.outputs) == 2 else joint), version


def observe_responses(
    responses: Reals, vectors: list[Tensor], logp: Callable[..., Tensor], simulate: Simulator
) -> None:
    """Add `responses` to the open model.

    `logp` takes the responses and then all the `vectors`. `simulate` takes the first vector alone.
    """

    def random(values: Reals, *_: Reals, rng: np.random.Generator, size: Any = None) -> Reals:
        batch = np.broadcast_shapes(values.shape[:-1], size or ())
        draws = np.broadcast_to(values, (*batch, values.shape[-1])).reshape(-1, values.shape[-1])
        return np.reshape([simulate(draw, rng) for draw in draws], (*batch, *responses.shape))

    inputs = ",".join(f"(v{k})" for k in range(len(vectors)))
    pm.CustomDist(
        "responses",
        *vectors,
        logp=logp,
        random=random,
        signature="{}->({},{})".format(inputs, *responses.shape),
        # A tensor, because PyMC would sample the NaN cells of an array.
        observed=pt.as_tensor_variable(responses),
        dims=("row", "response"),
    )


def observe_jointly(target: JointTarget, values: Tensor, kernel: Callable[..., Any]) -> None:
    """Add the target's latent coordinates and its model's responses to the open model.

    `kernel` gives the log density of the coordinates and the responses together. PyMC is told that
    the coordinates are standard normal, so the responses get the rest of that density. Forward
    sampling draws latent variables of its own.
    """
    responses, latents = target.model.responses, pt.zeros(0)
    if size := target.layout.latents:
        pm.modelcontext(None).add_coord(f"{LATENTS}_dim", length=size)
        latents = pm.Normal(LATENTS, dims=f"{LATENTS}_dim")

    def logp(value: Tensor, values: Tensor, latents: Tensor) -> Tensor:
        if not isinstance(value, Constant) or not np.array_equal(value.data, responses, True):
            raise UnsupportedError(
                "The compiled likelihood holds the responses that the model was built with. Build "
                "a model for the new data, or use marginalize=False."
            )
        packed = target.prepared(by_kernel=False).layout.data
        log_joint = KernelOp(kernel)(values, latents, *packed)[0]
        return log_joint + target.log_constant + pt.sqr(latents).sum() / 2

    observe_responses(responses, [values, latents], logp, _simulator(target, target.model))


def observe_survey(target: Target, model: Formulation, values: Tensor) -> None:
    """Add responses that PyMC can simulate, but not sample from: it would ignore the design."""

    def logp(*_: Tensor) -> Tensor:
        raise UnsupportedError(SURVEY_NEEDS_OUR_SAMPLER)

    observe_responses(model.responses, [values], logp, _simulator(target, model))


def _simulator(target: Target, model: Formulation) -> Simulator:
    # The responses have the same distribution on the working scale of the factors.
    thresholds = target.parameterization.threshold_transform
    return lambda values, rng: model.replicate(thresholds.restore(values), rng)
