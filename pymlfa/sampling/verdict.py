"""Give one verdict on the draws: what falls short, a cause if there is evidence, and what to do.

"Nearly there" means that the estimates are about right, but their last digits or the ends of their
intervals are not yet settled. "Do not report" means that they may be wrong.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from pymlfa.engines.base import HIGHEST_QUADRATURE_ERROR
from pymlfa.errors import advice, listing
from pymlfa.kernels.jit import Reals
from pymlfa.results.mixing import mixing, normal_scores
from pymlfa.sampling.convergence import NEVER_ACCEPTED_R_HAT, USUAL_ESS, Convergence
from pymlfa.sampling.stopping import CLOCK, cut_short, hopeless

FAILED, NEARLY = "Do not report these estimates yet.", "Nearly there."
_FAILING_ESS = 100
"""Below it, the Monte Carlo error of a mean is over a tenth of the posterior sd."""
_FAILING_DIVERGENT_SHARE = 0.005
_HIGHEST_ACCEPT = 0.99
_APART_R_HAT = 1.2
_LEAST_ESS_ALONE = 25
"""A chain with so many effective draws of its own has explored the region that it is in."""
_CONFOUNDED_CORRELATION = 0.9
_EXTREME_SCORE = 1.0
"""Divergences are said to lie in a parameter's tail if their mean normal score is beyond this."""


def verdict(
    convergence: Convergence,
    diverging: np.ndarray,
    attributes: Mapping[str, Any],
    ess: float | None,
) -> str | None:
    """Return the text of the warning, or None if the draws can be reported.

    `diverging` is a mask of chains x draws, `attributes` are those of the fit's `sample_stats`, and
    `ess` is what the user asked for, if anything.
    """
    wanted, error = ess or USUAL_ESS, attributes.get("quadrature_error", 0.0)
    findings = _mixing_findings(convergence, wanted)
    if findings and attributes["stopped_by"] == CLOCK:
        findings.insert(0, "The time ran out.")
    if diverging.any():
        findings.append(_divergence_finding(convergence, diverging))
    if coarse := error > HIGHEST_QUADRATURE_ERROR:
        findings.append(
            f"The quadrature is too coarse: it may move estimates by {error:.2g} posterior "
            "standard deviations."
        )
    if not findings:
        return None
    failed = (
        coarse
        or convergence.least_ess < min(_FAILING_ESS, wanted)
        or (convergence.r_hat > NEVER_ACCEPTED_R_HAT).any()
        or diverging.mean() > _FAILING_DIVERGENT_SHARE
    )
    if coarse and cut_short(attributes) and attributes["route"] == "kernel":
        remedy = "Sample again and let it finish, which refines the quadrature."
    elif coarse:
        remedy = "Build the model with marginalize=False."
    else:
        remedy = _remedy(convergence, diverging, attributes, wanted)
    return "\n".join([FAILED if failed else NEARLY, *(f"- {x}" for x in findings), remedy])


def _worst(names: list[str], badness: Reals, chosen: np.ndarray) -> str:
    """List the few `chosen` names whose `badness` is greatest."""
    order = np.argsort(-np.nan_to_num(badness, nan=-np.inf))
    return listing(dict.fromkeys(names[k] for k in order if chosen[k]), most=4)


def _mixing_findings(convergence: Convergence, wanted: float) -> list[str]:
    """Describe any R-hat that is too high or ESS that is too low, with any evident cause."""
    names, ess, r_hat = convergence.names, convergence.ess, convergence.r_hat
    if not convergence.least_ess:
        return ["The chains are too short to judge, or they never moved."]
    findings = []
    if (disagree := convergence.disagree).any():
        findings.append(
            f"The chains disagree on {_worst(names, r_hat, disagree)}: R-hat reaches "
            f"{r_hat[disagree].max():.3f}."
        )
    if convergence.least_ess < wanted:
        findings.append(
            f"There are too few independent draws of {_worst(names, -ess, ess < wanted)}: the "
            f"effective sample size (ESS) falls to {int(convergence.least_ess):,}, and should "
            f"reach {wanted:,.0f}."
        )
    if _in_separate_modes(convergence):
        findings.append(
            "Each chain moves freely in a region of its own, so the posterior has several modes."
        )
    elif findings and (pair := _confounded_pair(convergence)):
        findings.append(pair)
    return findings


def _in_separate_modes(convergence: Convergence) -> bool:
    """Say whether the chains lie far apart on a parameter, although each alone has mixed."""
    if not (convergence.r_hat > _APART_R_HAT).any() or len(convergence.draws) == 1:
        return False
    worst = convergence.draws[..., [np.nanargmax(convergence.r_hat)]]
    return all(mixing(chain[None])[0][0] >= _LEAST_ESS_ALONE for chain in worst)


def _confounded_pair(convergence: Convergence) -> str | None:
    """Name the parameter that moves with the slowest one, if both are far slower than most."""
    ess, names = convergence.ess, convergence.names
    slow = np.flatnonzero(ess < np.nanmedian(ess) / 4)
    if len(slow) < 2:
        return None
    slow = slow[np.argsort(ess[slow])]
    # Within the chains, since chains that lie apart make any two slow parameters seem related.
    scores = normal_scores(np.moveaxis(convergence.draws[..., slow], -1, 0))
    deviations = (scores - scores.mean(axis=2, keepdims=True)).reshape(len(slow), -1)
    with np.errstate(invalid="ignore"):
        correlations = np.nan_to_num(np.atleast_2d(np.corrcoef(deviations))[0, 1:])
    partner = np.argmax(abs(correlations))
    if abs(correlations[partner]) < _CONFOUNDED_CORRELATION:
        return None
    return (
        f"The data can hardly tell {names[slow[0]]!r} from {names[slow[partner + 1]]!r}: their "
        f"draws correlate {correlations[partner]:.2f}."
    )


def _divergence_finding(convergence: Convergence, diverging: np.ndarray) -> str:
    """Count the divergences, and name a parameter if they gather in one of its tails."""
    count = int(diverging.sum())
    finding = (
        f"{count:,} of {diverging.size:,} draws diverged: the sampler met a region that it could "
        "not follow, and may have missed part of the posterior."
    )
    scores = normal_scores(np.moveaxis(convergence.draws, -1, 0))[:, diverging].mean(axis=1)
    extreme = np.argmax(abs(scores))
    # What the mean of so many independent scores would exceed once in 1,000 fits, in any parameter.
    by_chance = -special.ndtri(0.001 / (2 * len(scores))) / np.sqrt(count)
    if abs(scores[extreme]) > max(_EXTREME_SCORE, by_chance):
        side = "high" if scores[extreme] > 0 else "low"
        finding += f" That happened where {convergence.names[extreme]!r} is {side}."
    return finding


def _remedy(
    convergence: Convergence, diverging: np.ndarray, attributes: Mapping[str, Any], wanted: float
) -> str:
    """Choose the one thing to do next."""
    ess = f"{wanted:.0f}"
    if diverging.any() and attributes["target_accept"] < _HIGHEST_ACCEPT:
        return advice(
            python=f"Call sample(model, ess={ess}, target_accept={_HIGHEST_ACCEPT}).",
            command_line=f"Run it again with --ess {ess} --target-accept {_HIGHEST_ACCEPT}.",
        )
    # A few divergences that the smallest steps leave need not keep the chains from mixing.
    only_diverged = convergence.reaches(wanted) or diverging.mean() > _FAILING_DIVERGENT_SHARE
    if only_diverged or _in_separate_modes(convergence) or hopeless(convergence, wanted):
        return (
            "More draws will not help. Simplify the model, or give informative priors to the "
            "parameters that the data say least about."
        )
    flags = "more --max-seconds" if attributes["stopped_by"] == CLOCK else f"--ess {ess}"
    return advice(
        python=f"Call fit = sample_more(fit, ess={ess}).",
        command_line=f"Run it again with {flags}, or continue a saved fit with pymlfa more.",
    )
