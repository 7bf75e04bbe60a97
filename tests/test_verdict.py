"""The verdict on convergence, from artificial chains whose faults are known."""

import numpy as np
import pytest
from scipy.signal import lfilter

from pymlfa.errors import on_command_line
from pymlfa.sampling.convergence import Convergence
from pymlfa.sampling.verdict import verdict
from tests.fitting import SEED


def chains(length, rho=0.0, count=20, seed=SEED):
    """Draw 4 stationary chains x draws x parameters, with this autocorrelation."""
    noise = np.random.default_rng(seed).normal(size=(4, length + 200, count))
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=1)[:, 200:]


def diagnosed(draws):
    return Convergence([f"p{k}" for k in range(draws.shape[-1])], draws)


def judge(draws, diverging=None, ess=None, **attributes):
    diverging = np.zeros(draws.shape[:2], dtype=bool) if diverging is None else diverging
    attributes = {"stopped_by": "draws", "target_accept": 0.9} | attributes
    return verdict(diagnosed(draws), diverging, attributes, ess)


def test_chains_that_agree_seldom_raise_the_alarm_though_r_hat_often_passes_the_usual_limit():
    runs = [diagnosed(chains(400, 0.5, 100, [SEED, k])) for k in range(40)]
    assert sum(run.r_hat.max() > 1.01 for run in runs) > 30
    # At a rate of 2%, 6 in 40 would come once in 7,000 times.
    assert sum(run.disagree.any() for run in runs) < 6


def test_the_limit_is_the_quantile_of_r_hat_that_it_claims_to_be(monkeypatch):
    """With the rate set so that each of the two R-hats passes its limit in 10% of parameters."""
    monkeypatch.setattr("pymlfa.sampling.convergence._FALSE_ALARM_RATE", 0.1 * 2 * 400)
    run = diagnosed(chains(1000, 0.9, 400))
    # The folded draws mix faster, and so add few alarms. The standard error is 0.016.
    assert 0.05 < run.disagree.mean() < 0.19


def test_a_chain_that_is_shifted_or_wider_is_noticed():
    assert judge(chains(1000)) is None
    for change in (lambda x: x + 0.5, lambda x: 1.6 * x):
        draws = chains(1000)
        draws[0, :, 7] = change(draws[0, :, 7])
        assert "The chains disagree on 'p7'" in judge(draws, ess=5)


def test_a_little_too_few_draws_are_nearly_there_with_one_call_and_no_cause():
    heading, finding, remedy = judge(chains(2000, 0.92, count=3)).splitlines()
    assert heading == "Nearly there."
    assert "should reach 400" in finding
    assert remedy == "Call fit = sample_more(fit, ess=400)."


def test_far_too_few_draws_fail_and_the_command_line_gets_flags():
    with on_command_line():
        text = judge(chains(100, 0.9))
    assert text.startswith("Do not report these estimates yet.")
    assert "--ess 400" in text


def test_the_users_ess_is_the_standard():
    draws = chains(100)
    assert judge(draws, ess=50) is None
    assert judge(chains(1000), ess=9000).endswith("sample_more(fit, ess=9000).")


def test_separate_modes_are_told_from_slow_chains():
    apart = chains(500)
    apart[:2, :, 3] += 6
    assert "several modes" in judge(apart)
    assert "sample_more" not in judge(apart)
    assert "several modes" not in judge(chains(200, 0.995))


def test_two_parameters_are_called_confounded_only_if_they_move_together():
    draws, slow = chains(1000), chains(1000, 0.97, count=2)
    draws[..., :2] = slow
    assert "hardly tell" not in judge(draws)
    draws[..., 1] = -slow[..., 0] + 0.1 * draws[..., 2]
    text = judge(draws)
    assert "tell 'p0' from 'p1'" in text or "tell 'p1' from 'p0'" in text
    assert "correlate -" in text


def test_divergences_are_placed_only_if_they_gather_in_a_tail():
    draws = chains(1000)
    gathered = judge(draws, draws[..., 4] < -2.2)
    assert gathered.startswith("Do not report")
    assert "where 'p4' is low" in gathered
    anywhere = np.arange(4000).reshape(4, -1) % 1000 == 0
    scattered = judge(draws, anywhere)
    assert scattered.startswith("Nearly there.")
    assert "That happened" not in scattered
    assert scattered.endswith("Call sample(model, ess=400, target_accept=0.99).")
    assert "More draws will not help" in judge(draws, anywhere, target_accept=0.99)


@pytest.mark.parametrize("draws", [chains(1000), chains(20)])
def test_a_coarse_quadrature_fails_whatever_the_draws(draws):
    text = judge(draws, quadrature_error=0.2)
    assert text.startswith("Do not report")
    assert text.endswith("marginalize=False.")
    cut_short = judge(draws, quadrature_error=0.2, stopped_by="max_seconds", route="kernel")
    assert "let it finish" in cut_short
