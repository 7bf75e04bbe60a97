"""The two-level examples of the Mplus User's Guide and of xxM, fitted by maximum likelihood."""

import pytest
from scipy import optimize

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from tests.helpers import log_likelihood
from validation.compare import assert_close, converged


def loadings(factor, items, values, level=""):
    return {f"{factor} =~ {x}{level}": value for x, value in zip(items, values, strict=True)}


def test_mplus_9_6(reference):
    syntax = """
        level: 1
          fw =~ y1 + y2 + y3 + y4
          fw ~ x1 + x2
        level: 2
          fb =~ y1 + y2 + y3 + y4
          fb ~ w
          y1 ~~ 0*y1; y2 ~~ 0*y2; y3 ~~ 0*y3; y4 ~~ 0*y4
    """
    model = mlfa.sem(syntax, reference("mplus_ex9_6"), cluster="clus")
    items = ["y2", "y3", "y4"]
    published = {
        "fw ~ x1": (0.973, 0.048),
        "fw ~ x2": (0.510, 0.039),
        "fb ~ w @clus": (0.344, 0.079),
    }
    published |= loadings("fw", items, [(x, 0.04) for x in (0.999, 0.995, 1.017)])
    published |= loadings("fb", items, [(x, 0.07) for x in (0.960, 0.924, 0.949)], " @clus")
    assert_close(mlfa.summary(converged(model)), published)

    target = blueprint_of(model).target

    def deviance(x):
        values = target.values(x)
        return -log_likelihood(model, target.parameterization.report(values, values))

    assert -optimize.minimize(deviance, target.start).fun == pytest.approx(-6544.186, abs=0.001)


def test_mplus_9_1b(reference):
    syntax = "level: 1\ny ~ within*x\nlevel: 2\ny ~ between*x + w\ncontext := between - within"
    fit = converged(mlfa.sem(syntax, reference("mplus_ex9_1b"), cluster="clus"))
    published = {"y ~ x": (0.780, 0.032), "y ~ x @clus": (1.188, 0.177)}
    assert_close(
        mlfa.summary(fit), published | {"y ~ w @clus": (0.385, 0.122), "context": (0.408, 0.181)}
    )


def test_xxm(reference):
    items = ["LCE", "PCE", "PVE", "VAE"]
    syntax = ["level: 1", "fw =~ " + " + ".join(items), "level: 2", "fb =~ " + " + ".join(items)]
    syntax += [f"{x} ~~ 0*{x}" for x in items]
    fit = converged(mlfa.sem(syntax, reference("xxm_twolevel"), cluster="teacher"))
    published = {"fw ~~ fw": 1.379, "fb ~~ fb @teacher": 0.565}
    published |= loadings("fw", items[1:], [0.884, 1.098, 0.763])
    published |= loadings("fb", items[1:], [1.169, 1.224, 0.646], " @teacher")
    assert_close(mlfa.summary(fit), published)
