"""Simulation-based calibration of each family and each likelihood path."""

import pytest

import pymlfa as mlfa
from tests.helpers import ignoring
from validation.compare import sample
from validation.studies.calibrated import CALIBRATED

# With one test for each model, either way of sampling has a false alarm with probability 1 in 20.
LEVEL = 0.05 / len(CALIBRATED)
# A sampler that ignored the data would give uniform ranks too. Its contraction would be 0, with a
# standard error of 0.14 for one quantity and under 0.09 for the median of four.
LEAST_CONTRACTION = 0.2
# More would leave the test with too few replications for its stated power.
MOST_REFUSED = 5
SHORT = {"replications": 100, "chains": 1, "draws": 500, "tune": 200}
# That takes the split integrator and the short warm-up too.
UNTIL_DONE = {"replications": 100, "chains": 2, "ess": 100}


@pytest.mark.parametrize("settings", [SHORT, UNTIL_DONE], ids=["fixed_length", "until_done"])
@pytest.mark.parametrize("name", CALIBRATED)
def test_ranks_are_uniform(name, settings, running):
    case = CALIBRATED[name]
    build, data = case.builder(), case.data()
    with ignoring():
        trial = sample(build(data), draws=10, chains=1)
        assert trial["sample_stats"].attrs["likelihood_path"] == case.path
        table = mlfa.calibration(build, data, **settings, **running)
    worst = table.loc[table["p_value"].idxmin()]
    print(
        f"\n{name}: {len(table)} quantities, least adjusted p {worst['p_adjusted']:.3f} "
        f"({worst.name}), median contraction {table['contraction'].median():.2f}, "
        f"{worst['failed']:.0f} failed"
    )
    assert (table["p_adjusted"] > LEVEL).all()
    assert table["contraction"].median() > LEAST_CONTRACTION
    # Refusing data that contradict a stated error selects on the data alone, so ranks stay uniform.
    first_notes = [notes[0] for notes in table.attrs["notes"].values()]
    refused = sum("leaves its true values none" in note for note in first_notes)
    assert worst["failed"] == refused
    assert refused <= MOST_REFUSED


def test_a_wrong_likelihood_fails(running):
    """The data have an error variance of 0.25, and the fitted model takes it as 0.1."""
    case = CALIBRATED["squared errors"]
    priors = dict.fromkeys(("y ~1", "y ~ x", "x ~1"), "normal(0, 0.5)")
    priors |= dict.fromkeys(["y ~~ y", "x ~~ x"], "gamma(10, 12)[sd]")

    def model(variance):
        return lambda data: mlfa.measurement_error(
            "y ~ x", data, error_cov={"x": variance}, priors=priors
        )

    with ignoring():
        table = mlfa.calibration(model(0.25), case.data(), analyze=model(0.1), **SHORT, **running)
    print(f"\nleast adjusted p {table['p_adjusted'].min():.2g}")
    assert table["p_adjusted"].min() < LEVEL
