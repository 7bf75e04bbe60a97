"""Evaluate a PyMC graph at given values, without compiling it."""

import numpy as np
import pymc as pm
import pytensor
from pymc.logprob.basic import transformed_conditional_logp
from pytensor.compile import Mode, SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.basic import SequentialGraphRewriter
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.elemwise import Elemwise

from tests.fitting import SEED

PYTHON_MODE = Mode(linker="py", optimizer="minimum_compile")
"""For graphs that run a few times. Even FAST_COMPILE spends most of its time rewriting them."""


def _perform(nodes, known):
    """Add the nodes' outputs to the `known` values, by each operation's Python implementation."""
    # An operation with a graph inside it compiles that in the default mode.
    with pytensor.config.change_flags(mode=PYTHON_MODE), np.errstate(all="ignore"):
        for node in nodes:
            op, inputs = node.op, [known[x] for x in node.inputs]
            if isinstance(op, Elemwise) and op.nfunc and op.nfunc_spec[1:] == (len(inputs), 1):
                # Most nodes are one NumPy function, which is far quicker than `perform`'s checks.
                known[node.outputs[0]] = np.asarray(op.nfunc(*inputs), node.outputs[0].dtype)
                continue
            results = [[None] for _ in node.outputs]
            op.perform(node, inputs, results)
            known.update(zip(node.outputs, (result for (result,) in results), strict=True))
    return known


def evaluator(outputs, varying=(), fixed=None):
    """Return a function from values of the `varying` inputs to those of the outputs.

    Whatever depends on the `fixed` inputs alone is computed once.
    """
    known = {x: np.asarray(value, x.dtype) for x, value in (fixed or {}).items()}
    for leaf in graph_inputs(outputs):
        if isinstance(leaf, Constant | SharedVariable):
            known[leaf] = leaf.data if isinstance(leaf, Constant) else leaf.get_value()
    changing, once, each_time = set(varying), [], []
    for node in toposort(outputs):
        if changing.isdisjoint(node.inputs):
            once.append(node)
        else:
            changing.update(node.outputs)
            each_time.append(node)
    _perform(once, known)

    def evaluate(*values):
        given = {x: np.asarray(value, x.dtype) for x, value in zip(varying, values, strict=True)}
        computed = _perform(each_time, known | given)
        return [computed[output] for output in outputs]

    return evaluate


def pymc_point(model, variables):
    """Return the model's transformed value variables, given the values of its free variables."""
    point = {}
    for rv in model.free_RVs:
        if rv.name in variables:
            transform, value = model.rvs_to_transforms[rv], variables[rv.name]
            if transform is not None:
                (value,) = evaluator([transform.forward(value, *rv.owner.inputs)])()
            point[model.rvs_to_values[rv].name] = value
    return point


def log_density(model, variables=None, jacobian=True):
    """Return `model.logp`, without its slow search for derived distributions, which none has."""
    terms = transformed_conditional_logp(
        model.basic_RVs if variables is None else variables,
        rvs_to_values=model.rvs_to_values,
        rvs_to_transforms=model.rvs_to_transforms,
        jacobian=jacobian,
        ir_rewriter=SequentialGraphRewriter(),
    )
    if variables is None and model.potentials:
        terms += model.replace_rvs_by_values(model.potentials)
    return sum(term.sum() for term in terms)


def compiled(model, outputs):
    """Return a function from a point of the model to an output, or to a list of them."""
    several = isinstance(outputs, list)
    evaluate = evaluator(outputs if several else [outputs], model.value_vars)

    def at(point):
        values = evaluate(*(point[value.name] for value in model.value_vars))
        return values if several else values[0]

    return at


def density_of_latents(model, point, priors=False):
    """Return the log density of the variables that `point` leaves out, and their number.

    The density is a function from one flat vector to the value and the gradient. The parameters in
    `point` contribute their `priors` only if asked.
    """
    latents = [rv for rv in model.free_RVs if model.rvs_to_values[rv].name not in point]
    values = [model.rvs_to_values[rv] for rv in latents]
    shapes = [rv.shape.eval(mode=PYTHON_MODE) for rv in latents]
    ends = np.cumsum([0, *(np.prod(shape) for shape in shapes)], dtype=int)
    logp = log_density(model, None if priors else [*latents, *model.observed_RVs])
    fixed = {value: point[value.name] for value in model.value_vars if value.name in point}
    evaluate = evaluator([logp, *pytensor.grad(logp, values)], values, fixed)

    def density(z):
        parts = zip(np.split(z, ends[1:-1]), shapes, strict=False)
        value, *gradients = evaluate(*(part.reshape(shape) for part, shape in parts))
        return value, np.concatenate([[], *(gradient.ravel() for gradient in gradients)])

    return density, ends[-1]


def pymc_draws(model, draws=3):
    """Sample a few short trajectories with PyMC's NUTS, which is slow in Python mode."""
    return pm.sample(
        draws,
        tune=3,
        chains=1,
        step=pm.NUTS(max_treedepth=2, early_max_treedepth=2, model=model),
        model=model,
        random_seed=SEED,
        quiet=True,
        compute_convergence_checks=False,
    )
