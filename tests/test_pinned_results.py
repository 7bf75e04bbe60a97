"""Every public function of a fit gives the pinned labels, shapes and numbers on the stored fits."""

import numpy as np
import pandas as pd
import pytest

from tests.pins.digest import digest
from tests.pins.results import (
    LOOSE_TOLERANCE,
    ONE_FIT_OF_EACH_KIND,
    RESULTS,
    STORED_FITS,
    functions_of_a_fit,
    outcome,
    stored_fit,
    tolerance,
)
from tests.pins.store import assert_unchanged, differences, pin_of, read_pins


@pytest.mark.parametrize("key", RESULTS)
def test_the_result_is_unchanged(key):
    pin, fields = pin_of("results", key), outcome(key)
    seeded = {name: fields.pop(name, None) for name in pin["seeded"]}
    assert_unchanged(pin["exact"], fields, tolerance(key))
    assert_unchanged(
        pin["seeded"],
        seeded,
        LOOSE_TOLERANCE,
        "Only numbers that rest on random draws differ. If a seed is meant to give other draws "
        "now, run python -m tests.pins --redraw, and check that they move by Monte Carlo error",
    )


def test_every_function_of_a_fit_has_a_pinned_result_that_is_no_refusal():
    pins = read_pins("results")
    assert set(pins) == set(RESULTS)
    answered = {key.split(": ")[1] for key, pin in pins.items() if "refused" not in pin["exact"]}
    # What save writes is pinned in test_saved_formats.
    assert {call.split(",")[0] for call in answered} == functions_of_a_fit() - {"save"}


def test_the_costlier_calls_reach_every_kind_of_model():
    kinds = {name: stored_fit(name)["model"].attrs["kind"] for name in STORED_FITS}
    assert {kinds[name] for name in ONE_FIT_OF_EACH_KIND} == set(kinds.values())


def _table():
    return pd.DataFrame({"mean": np.linspace(-2, 3, 200), "level": "within"})


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.assign(mean=table["mean"] + 1e-5 * (table.index == 77)),
        lambda table: table.assign(mean=table["mean"].to_numpy()[np.r_[1, 0, 2:200]]),
        lambda table: table.assign(mean=table["mean"].mask(table.index == 77)),
        lambda table: table.assign(level=table["level"].mask(table.index == 77, "school")),
        lambda table: table.rename(index={77: 770}),
        lambda table: table[["level", "mean"]],
    ],
    ids=["one number", "two swapped", "one missing", "one text", "one label", "column order"],
)
def test_a_digest_shows_a_small_change_and_not_rounding(change):
    table = _table()
    assert differences(digest(table), digest(change(table)))
    assert not differences(digest(table), digest(table.assign(mean=table["mean"] * (1 + 1e-13))))
