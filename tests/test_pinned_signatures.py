"""A program or a shell script written for an earlier release still runs."""

import argparse

import pytest

from tests.pins.signatures import breaking_changes, describe, describe_command, interface
from tests.pins.store import read_pins


def test_the_public_interface_has_only_grown():
    pins, current = read_pins("signatures"), interface()
    assert {"sem", "datasets.simulate_growth", "Imputations.export", "$ pymlfa fit -o"} <= set(pins)
    broken = {name: breaking_changes(pin, current.get(name)) for name, pin in pins.items()}
    assert not {name: changes for name, changes in broken.items() if changes}


FUNCTIONS = {
    "a new keyword": (lambda fit, m=5, *, new=0, level=1, seed=None, **options: 0, False),
    "a new last positional": (lambda fit, m=5, new=0, *, level=1, seed=None, **options: 0, False),
    "a new default": (lambda fit=None, m=5, *, level=1, seed=None, **others: 0, False),
    "a new required keyword": (lambda fit, m=5, *, new, level=1, seed=None, **options: 0, True),
    "an inserted positional": (lambda fit, new=0, m=5, *, level=1, seed=None, **options: 0, True),
    "a removed keyword": (lambda fit, m=5, *, level=1, **options: 0, True),
    "a renamed argument": (lambda result, m=5, *, level=1, seed=None, **options: 0, True),
    "another order": (lambda fit, m=5, *, seed=None, level=1, **options: 0, True),
    "another default": (lambda fit, m=6, *, level=1, seed=None, **options: 0, True),
    "now keyword-only": (lambda fit, *, m=5, level=1, seed=None, **options: 0, True),
    "now positional-only": (lambda fit, /, m=5, *, level=1, seed=None, **options: 0, True),
    "no further options": (lambda fit, m=5, *, level=1, seed=None: 0, True),
}


@pytest.mark.parametrize(("function", "breaks"), FUNCTIONS.values(), ids=FUNCTIONS)
def test_only_additions_to_a_function_pass(function, breaks):
    released = describe(lambda fit, m=5, *, level=1, seed=None, **options: 0)
    assert bool(breaking_changes(released, describe(function))) == breaks


@pytest.mark.parametrize(
    ("flags", "breaks"),
    [
        ({"--link": {"choices": ["probit", "logit", "log"]}, "--new": {}}, False),
        ({"--link": {"choices": ["probit"]}}, True),
        ({"--link": {"choices": ["probit", "logit"], "default": "logit"}}, True),
        ({"--link": {"choices": ["probit", "logit"]}, "--new": {"required": True}}, True),
        ({"--links": {"choices": ["probit", "logit"]}}, True),
    ],
)
def test_only_additions_to_a_command_pass(flags, breaks):
    def command(flags):
        parser = argparse.ArgumentParser()
        for flag, options in flags.items():
            parser.add_argument(flag, **options)
        return describe_command("fit", parser)

    released, current = command({"--link": {"choices": ["probit", "logit"]}}), command(flags)
    assert any(breaking_changes(pin, current.get(x)) for x, pin in released.items()) == breaks
