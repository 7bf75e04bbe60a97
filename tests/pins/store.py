"""Read and write the files of pins, and compare a pin with what the code now gives."""

import functools
import json
import math
from pathlib import Path

REFERENCE = Path(__file__).parents[1] / "reference"
FOLDER = REFERENCE / "pins"

TOLERANCE = 1e-9
"""Relative, or absolute below 1. Other instruction sets move the densities by less than 1e-13."""
_STORED_DIGITS = 12


@functools.cache
def read_pins(topic):
    path = FOLDER / f"{topic}.json"
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def write_pins(topic, pins):
    """Write a line for each pin, so that a diff shows which have changed."""
    lines = [f"{json.dumps(key)}: {json.dumps(_rounded(pin))}" for key, pin in sorted(pins.items())]
    FOLDER.mkdir(exist_ok=True)
    (FOLDER / f"{topic}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    read_pins.cache_clear()


def _rounded(value):
    if isinstance(value, dict):
        return {key: _rounded(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_rounded(entry) for entry in value]
    return float(f"{value:.{_STORED_DIGITS}g}") if isinstance(value, float) else value


def pin_of(topic, key):
    pins = read_pins(topic)
    assert key in pins, f"{key!r} has no pin in {topic}.json. Run python -m tests.pins."
    return pins[key]


def differences(pinned, current, tolerance=TOLERANCE, path=""):
    """Describe each place where two JSON values differ by more than rounding."""
    if isinstance(pinned, list) and isinstance(current, list) and len(pinned) == len(current):
        pinned, current = dict(enumerate(pinned)), dict(enumerate(current))
    if isinstance(pinned, dict) and isinstance(current, dict):
        return [
            difference
            for key in pinned | current
            for difference in differences(
                pinned.get(key, "(absent)"),
                current.get(key, "(absent)"),
                tolerance,
                f"{path}/{key}",
            )
        ]
    if isinstance(pinned, float) and isinstance(current, float):
        same = math.isclose(pinned, current, rel_tol=tolerance, abs_tol=tolerance)
    else:
        same = pinned == current
    return [] if same else [f"{path}: was {pinned!r:.200}, is {current!r:.200}"]


def assert_unchanged(pinned, current, tolerance=TOLERANCE, heading="This differs from its pin"):
    changes = differences(pinned, current, tolerance)
    assert not changes, "\n".join([f"{heading}:", *changes])
