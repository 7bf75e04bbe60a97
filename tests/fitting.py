"""How tests sample: with the run's seed, as briefly as each can afford, and with a margin.

One seed gives other draws on other hardware, so no test may rest on its draws being lucky.
"""

import os
import warnings
from functools import partial, wraps

import pymlfa as mlfa
from pymlfa.engines.base import HIGHEST_QUADRATURE_ERROR

SEED = int(os.environ.get("PYMLFA_TEST_SEED") or 0)

# pymlfa warns at an R-hat of 1.01, an ESS of 400 or one divergence, which a healthy fit sometimes
# meets by chance. Chains in different modes, or stuck in a funnel, fail these wider limits too.
HIGHEST_R_HAT = 1.05
LOWEST_ESS = 100
HIGHEST_DIVERGENT_SHARE = 0.005

# The function itself, since the manual's examples run with another in its place.
_sample = mlfa.sample


def sample(model, **options):
    """`mlfa.sample` with the run's seed. It takes one core, since the workers fill the others."""
    return _sample(model, **{"random_seed": SEED, "progressbar": False, "cores": 1} | options)


def rough_fit(model, **options):
    """Sample a few draws without warnings, for a test that holds whether or not they converged."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mlfa.PymlfaWarning)
        return sample(model, **{"chains": 1, "draws": 40, "tune": 60} | options)


def fit(model, **options):
    """A converged fit: from a short run if that will do, and otherwise from a full one.

    The test fails if the full run has not converged. Other warnings reach the test as usual.
    """
    short = {"chains": 2, "draws": 400, "tune": 150} | options
    # Another seed too, since the same one would start a stuck chain at the same point.
    full = options | {"chains": 4, "draws": max(1000, 2 * short["draws"])}
    full["random_seed"] = options.get("random_seed", SEED) + 1000
    for settings in (short, full):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", mlfa.PymlfaWarning)
            result = sample(model, **settings)
        others = [x for x in caught if x.category is not mlfa.ConvergenceWarning]
        problems = convergence_problems(result) if len(others) < len(caught) else []
        if not problems:
            for warning in others:
                warnings.warn(warning.message, stacklevel=2)
            return result
    raise AssertionError(f"The fit has not converged: {'; '.join(problems)}.")


def convergence_problems(result):
    """Say which limits a fit fails. An R-hat or an ESS that is NaN fails."""
    free = mlfa.summary(result).query("free")
    r_hat, ess = free["r_hat"].max(skipna=False), free["ess_bulk"].min(skipna=False)
    stats = result["sample_stats"]
    divergent = float(stats["diverging"].mean())
    quadrature_error = stats.attrs.get("quadrature_error", 0.0)
    met = {
        f"R-hat reaches {r_hat:.3f}": r_hat <= HIGHEST_R_HAT,
        f"the ESS falls to {ess:.0f}": ess >= LOWEST_ESS,
        f"{divergent:.1%} of the draws diverged": divergent <= HIGHEST_DIVERGENT_SHARE,
        "the quadrature is too coarse": quadrature_error <= HIGHEST_QUADRATURE_ERROR,
    }
    return [problem for problem, passed in met.items() if not passed]


def estimates(model, standardized=False, **options):
    """Return the summary of a converged fit."""
    return mlfa.summary(fit(model, **options), standardized=standardized)


def thinned(result, draws):
    """Keep the first draws of each chain, for a test whose cost grows with their number."""
    return result.isel(draw=slice(draws), missing_dims="ignore")


def replace_sample(monkeypatch, keep=lambda run: run(), chains=4):
    """Make the fits of a documented example short, and give them the run's seed.

    `keep` is given the function that samples, and may return an earlier result instead.
    """

    def short_fit(model, random_seed=0, **options):
        options = {
            "chains": chains,
            "draws": 50,
            "tune": 50,
            "random_seed": SEED + random_seed,
        } | options
        return keep(lambda: rough_fit(model, **options))

    monkeypatch.setattr(mlfa, "sample", short_fit)
    monkeypatch.setattr(
        "pymlfa.studies.running.sample",
        wraps(_sample)(partial(sample, chains=1, draws=200, tune=50)),
    )
    # So few draws can earn the warnings of a study, of `impute` and of LOO. pytest restores these
    # filters after each test.
    warnings.simplefilter("ignore", mlfa.ConvergenceWarning)
    warnings.filterwarnings("ignore", "looic and waic are unreliable")


def reloaded(result, folder):
    """Save a fit and load it. The sampler's many statistics, which are slow to write, stay out."""
    mlfa.save(result.drop_nodes("sample_stats"), folder / "fit.nc")
    return mlfa.load(folder / "fit.nc")
