"""Binary and ordinal items: published fits, and the PISA booklet design of the REALCOM manual."""

import warnings

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from validation.compare import assert_close, assert_recovered, converged

# Goldstein et al. (2008), chapter 2, Tables 1 and 2, with unequal loadings.
INTERCEPTS = [
    0.64, 0.36, 0.34, 0.90, 0.07, 0.84, 1.24, 1.15, 1.00, 2.00, 0.31, 1.56, -0.10, -0.11, 0.89,
    1.45, 1.44, 0.98, 1.31, 0.60, -0.04, 1.29, 0.33, 1.82, 1.16, 0.46, 1.34, 1.42, -0.72, 0.83,
    0.40, 0.34, 0.79, 1.05, -0.20,
]  # fmt: skip
LOADINGS = [
    0.55, 0.69, 0.73, 0.60, 0.82, 0.62, 0.43, 0.63, 0.63, 0.32, 0.77, 1.10, 0.35, 0.92, 0.54,
    0.90, 0.82, 0.54, 0.56, 0.77, 0.70, 0.47, 0.53, 0.70, 0.76, 0.50, 0.88, 0.77, 0.52, 0.85,
    0.68, 0.59, 0.44, 0.95, 0.61,
]  # fmt: skip
SECOND_THRESHOLDS = {9: 1.35, 14: 1.91, 20: 0.89, 26: 0.87}


def test_mplus_example_5_2(reference):
    """Under delta scaling a loading is a ratio of standardised ones."""
    syntax = """
        f =~ a*u1 + b*u2 + c*u3
        g =~ d*u4 + e*u5 + h*u6
        u2_ratio := b / a; u3_ratio := c / a; u5_ratio := e / d; u6_ratio := h / d; first := a^2
    """
    # Standardised loadings of 0.95 leave the raw ones with little to bound them. The priors move
    # them by just the 0.3 sd at which sample warns, so it may or may not.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The default priors noticeably shape")
        fit = converged(mlfa.cfa(syntax, reference("mplus_ex5_2"), family="bernoulli"))
    published = {
        "u2_ratio": 1.067,
        "u3_ratio": 1.001,
        "u5_ratio": 1.109,
        "u6_ratio": 1.030,
        "first": 0.8,
    }
    assert_close(mlfa.summary(fit, standardized=True), published)


def booklets(pupils=8299):
    """Each of twelve booklets holds three of twelve blocks of items, and a pupil takes one."""
    rng, items = np.random.default_rng(0), np.arange(len(LOADINGS))
    latent = (
        INTERCEPTS + rng.normal(size=(pupils, 1)) * LOADINGS + rng.normal(size=(pupils, len(items)))
    )
    answers = 1.0 * (latent > 0) + (latent > [SECOND_THRESHOLDS.get(k + 1, np.inf) for k in items])
    asked = np.isin((items - np.arange(pupils)[:, None]) % 12, [0, 1, 4])
    return pd.DataFrame(np.where(asked, answers, np.nan), columns=[f"q{k + 1}" for k in items])


def test_pisa_booklets():
    data = booklets()
    assert data.isna().mean(axis=None) == pytest.approx(0.75, abs=0.01)
    free = converged(mlfa.cfa("f =~ " + " + ".join(data), data, family="ordinal", std_lv=True))
    rasch = converged(
        mlfa.cfa("f =~ " + " + ".join(f"1*{x}" for x in data), data, family="ordinal")
    )
    truth = {f"f =~ {name}": value for name, value in zip(data, LOADINGS, strict=True)}
    truth |= {f"{name} | 0|1": -value for name, value in zip(data, INTERCEPTS, strict=True)}
    truth |= {f"q{k} | 1|2": value - INTERCEPTS[k - 1] for k, value in SECOND_THRESHOLDS.items()}
    assert_recovered(mlfa.summary(free), truth)
    indices = pd.DataFrame(
        {
            "free": mlfa.fit_indices(free, progressbar=False),
            "Rasch": mlfa.fit_indices(rasch, progressbar=False),
        }
    )
    print(indices.round(2), mlfa.summary(rasch).loc["f ~~ f", "mean"])
    # The data are fixed, so only Monte Carlo error moves these gaps. It is about 1 for each.
    gaps = (indices["Rasch"] - indices["free"])[["dic", "looic"]]
    assert gaps.tolist() == pytest.approx([291, 291], abs=4.5)
    assert 0.05 < indices.loc["ppp", "free"] < 0.95
    assert indices.loc["ppp", "Rasch"] < 0.01
