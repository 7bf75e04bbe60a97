"""Every two features are sampled briefly, and give the usual results."""

import numpy as np
import pytest

import pymlfa as mlfa
from tests.feature_pairs import PAIRS, REFUSED, build
from tests.helpers import ignoring
from validation.compare import sample

pytestmark = pytest.mark.long
# Compiling a PyMC graph for each pair would take an hour.
SAMPLED = [x for x in PAIRS if x not in REFUSED and "`marginalize=False`" not in x]


@pytest.mark.parametrize("pair", SAMPLED, ids=" and ".join)
def test_a_pair_gives_estimates_scores_and_checks(pair):
    with ignoring():
        fit = sample(build(*pair), chains=1, tune=60, draws=20)
        table = mlfa.summary(fit, standardized=True)
        scores = mlfa.factor_scores(fit, progressbar=False)
        checks = mlfa.ppc(fit, draws=5, progressbar=False)
        text = str(mlfa.report(fit, fit_indices=False))
    assert np.isfinite(table["mean"]).all()
    loadings = table.query("lhs == 'f' and op == '=~' and rhs in ['y1', 'y2', 'y3']")
    assert loadings["mean"].between(0.4, 1).all()
    assert np.isfinite(scores["f"]).all()
    assert checks["p_value"].notna().any()
    assert "Loadings" in text
