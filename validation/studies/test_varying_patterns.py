"""Coverage of each cluster's own rotated loadings, where some clusters have another pattern."""

import numpy as np
import pandas as pd

import pymlfa as mlfa
from tests.helpers import ignoring
from tests.varying_patterns import cluster_loadings, simulate_varying_patterns
from validation.compare import sample

DATA_SETS, ODD_CLUSTERS = 30, 4


def replication(seed):
    data, loadings, correlations = simulate_varying_patterns(np.random.default_rng(seed))
    with ignoring():
        fit = sample(mlfa.efa(data, factors=2, cluster="c", random_loadings=True), ess=400, cores=1)
    parameters = mlfa.cluster_parameters(fit, progressbar=False)
    table, of_factors = cluster_loadings(parameters, loadings), parameters.query("op == '~~'")
    odd = table[table["cluster"] < ODD_CLUSTERS]
    return {
        "all loadings": table["covered"].mean(),
        "loadings of the odd clusters": odd["covered"].mean(),
        "their moved item": odd.query("rhs == 'y4'")["covered"].mean(),
        "correlations": np.mean(
            of_factors["lower"].le(correlations) & of_factors["upper"].ge(correlations)
        ),
    }


def test_cluster_specific_loadings_are_covered(executor):
    """The moved item's deviations are far from the normal that the model gives them."""
    shares = pd.DataFrame(executor.map(replication, range(DATA_SETS)))
    print(f"\n{shares.agg(['mean', 'sem']).round(3).T}")
    assert shares.iloc[:, :2].mean().between(0.93, 0.97).all()
    assert shares.mean().min() > 0.9
