"""Evaluate a PyMC graph at given values."""

import pytensor

# PyTensor's Python mode compiles nothing, which keeps these comparisons quick.
PYTHON_MODE = "FAST_COMPILE"


def pymc_point(model, variables):
    """The model's value variables, given the values of its free ones."""
    point = {}
    for rv in model.free_RVs:
        if rv.name in variables:
            transform, value = model.rvs_to_transforms[rv], variables[rv.name]
            if transform is not None:
                value = transform.forward(value, *rv.owner.inputs).eval(mode=PYTHON_MODE)
            point[model.rvs_to_values[rv].name] = value
    return point


def compiled(model, outputs):
    function = pytensor.function(
        model.value_vars, outputs, mode=PYTHON_MODE, on_unused_input="ignore"
    )
    return lambda point: function(*(point[value.name] for value in model.value_vars))
