"""Multiple membership on the data of MLwiN's MCMC manual, against dense likelihoods."""

import numpy as np
import pytest
from scipy import linalg, optimize

import pymlfa as mlfa
from validation import mplus
from validation.compare import assert_close, estimates

pytestmark = pytest.mark.long


def test_earnings_in_several_companies(run_r, tmp_path):
    data = mplus.r_data("membership_mlwin", "wage1", run_r, tmp_path)
    shares = {f"company{k}": f"weight{k or 1}" for k in ("", 2, 3, 4)}
    text = "level: 1\nlogearn ~ age_40 + numjobs\nlevel: 2\nlogearn ~~ logearn"
    table = estimates(mlfa.sem(text, data, cluster="company", membership=shares))
    identity = np.eye(int(data[list(shares)].max(axis=None)) + 1)
    z = sum(identity[data[x].astype(int)] * data[[y]].to_numpy() for x, y in shares.items())
    x, y = np.c_[np.ones(len(data)), data[["age_40", "numjobs"]]], data["logearn"].to_numpy()

    def profile(log_ratio):
        """Return the deviance, the slopes and the residual variance, by Woodbury's identity."""
        inner = identity + np.exp(log_ratio) * z.T @ z
        weighted = np.c_[x, y] - np.exp(log_ratio) * z @ linalg.solve(inner, z.T @ np.c_[x, y])
        slopes = linalg.solve(x.T @ weighted[:, :-1], x.T @ weighted[:, -1])
        variance = (y - x @ slopes) @ (weighted[:, -1] - weighted[:, :-1] @ slopes) / len(y)
        return len(y) * np.log(variance) + np.linalg.slogdet(inner)[1], slopes, variance

    best = optimize.minimize_scalar(lambda r: profile(r)[0], bounds=(-6, 2)).x
    _, slopes, variance = profile(best)
    likeliest = dict(zip(["logearn ~ age_40", "logearn ~ numjobs"], slopes[1:], strict=True))
    likeliest |= {"logearn ~~ logearn": variance}
    assert_close(table, likeliest | {"logearn ~~ logearn @company": variance * np.exp(best)})


def test_lip_cancer_with_the_neighbours_effects(run_r, tmp_path):
    """Many counties are nobody's first neighbour. The reference is Laplace's approximation."""
    data = mplus.r_data("membership_mlwin", "lips1", run_r, tmp_path)
    shares = {f"neigh{k}": f"weight{k}" for k in range(1, 12)}
    text = "level: 1\nobs ~ perc_aff; obs ~~ obs\nlevel: 2\nobs ~~ obs"
    options = {"family": "poisson", "offset": "exp", "cluster": "neigh1", "membership": shares}
    table = estimates(mlfa.sem(text, data, **options), target_accept=0.99)
    z = sum(np.eye(57)[data[x]] * data[[y]].to_numpy() for x, y in shares.items())

    def deviance(p):
        effects, fixed = np.c_[p[2] * np.eye(56), p[3] * z], p[0] + p[1] * data["perc_aff"] / 10
        fixed, u = (fixed + np.log(data["exp"])).to_numpy(), np.zeros(113)
        for _ in range(40):
            mean = np.exp(fixed + effects @ u)
            curvature = np.eye(113) + effects.T @ (mean[:, None] * effects)
            u += np.linalg.solve(curvature, effects.T @ (data["obs"] - mean) - u) / 2
        return (
            u @ u + np.linalg.slogdet(curvature)[1] - 2 * (data["obs"] * np.log(mean) - mean).sum()
        )

    best = optimize.minimize(deviance, [0, 0.4, 0.2, 1], method="Nelder-Mead").x
    assert_close(table, {"obs ~ perc_aff": best[1] / 10, "obs ~~ obs @neigh1": best[3] ** 2})
