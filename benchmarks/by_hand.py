"""The benchmark models as a competent PyMC user would write them.

The latent variables are non-centred, the priors follow the data's scale, and missing cells are
left out. All loadings are known to be positive, which spares these models any trouble with signs.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from benchmarks.reference_data import SCIENCE_ITEMS


def three_factors(data: pd.DataFrame) -> tuple[pm.Model, list[str]]:
    """Return the model and the names of its structural parameters."""
    y = data[[f"x{k}" for k in range(1, 10)]].to_numpy()
    with pm.Model() as model:
        means = pm.Normal("means", y.mean(axis=0), 5 * y.std(axis=0))
        loadings = pm.HalfNormal("loadings", 2.5 * y.std(axis=0))
        sds = pm.HalfNormal("sds", 2.5 * y.std(axis=0))
        root = pm.LKJCorr("root", n=3, eta=1)
        pm.Deterministic("correlations", (root @ root.T)[np.tril_indices(3, -1)])
        factors = pm.Normal("z", shape=(len(y), 3)) @ root.T
        pm.Normal("y", means + loadings * factors[:, np.arange(9) // 3], sds, observed=y)
    return model, ["means", "loadings", "sds", "correlations"]


def model_a(data: pd.DataFrame) -> tuple[pm.Model, list[str]]:
    scores = data[SCIENCE_ITEMS]
    pupil, item = np.nonzero(scores.notna().to_numpy())
    school, labels = pd.factorize(data["school"])
    scale = scores.std().to_numpy()
    with pm.Model() as model:
        means = pm.Normal("means", scores.mean().to_numpy(), 5 * scale)
        girl = pm.Normal("girl", 0, 10 * scale)
        within, between, within_sds, between_sds = (
            pm.HalfNormal(name, 2.5 * scale) for name in ("within", "between", "sds", "between_sds")
        )
        r = pm.Uniform("correlation", -1, 1)
        z = pm.Normal("z", shape=(2, len(data)))
        factors = pt.stack([z[0], r * z[0] + pt.sqrt(1 - r**2) * z[1]])
        schools = pm.Normal("v", shape=(len(labels), 1)) * between + means
        schools += pm.Normal("u", shape=(len(labels), 6)) * between_sds
        mean = schools[school[pupil], item] + girl[item] * data["girl"].to_numpy()[pupil]
        mean += within[item] * factors[item // 4, pupil]
        pm.Normal("y", mean, within_sds[item], observed=scores.to_numpy()[pupil, item])
    return model, ["means", "girl", "within", "between", "sds", "between_sds", "correlation"]
