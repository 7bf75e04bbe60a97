"""The public interface, and the changes to it that would break a user's program."""

import argparse
import inspect

import pymlfa as mlfa
from tests.pins import internals

_CONTAINER_METHODS = ("__getitem__", "__iter__", "__len__")


def interface():
    """Describe each public name, each command and each of the commands' flags."""
    members = {name: getattr(mlfa, name) for name in mlfa.__all__}
    members |= {f"datasets.{name}": getattr(mlfa.datasets, name) for name in mlfa.datasets.__all__}
    members |= {
        f"Imputations.{name}": member
        for name, member in inspect.getmembers(mlfa.Imputations)
        if not name.startswith("_") or name in _CONTAINER_METHODS
    }
    described = {name: describe(member) for name, member in members.items()}
    return described | describe_command("$ pymlfa", internals.command_line_parser())


def describe(member):
    if inspect.isfunction(member):
        return _describe_function(member)
    if inspect.isclass(member):
        public = (
            x for x in member.__mro__ if x.__name__ in mlfa.__all__ or x.__module__ == "builtins"
        )
        return {"subclass of": [base.__name__ for base in public]}
    return {"type": type(member).__name__}


def _describe_function(function):
    arguments = inspect.signature(function).parameters.values()
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    # A caller never writes the name of *args or **kwargs.
    named = [x for x in arguments if x.kind not in stars]
    return {
        "positional": [x.name for x in named if x.kind != x.KEYWORD_ONLY],
        "keywords": [x.name for x in named if x.kind != x.POSITIONAL_ONLY]
        + [stars[x.kind] for x in arguments if x.kind in stars],
        "required": [x.name for x in named if x.default is x.empty],
        "defaults": {x.name: repr(x.default) for x in named if x.default is not x.empty},
    }


def describe_command(command, parser):
    """argparse has no public way to list a parser's arguments."""
    actions = parser._actions
    described = {
        command: {
            "positional": [x.metavar for x in actions if not x.option_strings],
            "required": [(x.option_strings or [x.metavar])[0] for x in actions if x.required],
        }
    }
    for action in actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, subparser in action.choices.items():
                described |= describe_command(f"{command} {name}", subparser)
        for flag in action.option_strings:
            described[f"{command} {flag}"] = {
                "values": action.nargs,
                "type": getattr(action.type, "__name__", "str"),
                "default": repr(action.default),
                "repeats": isinstance(action, argparse._AppendAction),
                "choices": action.choices and list(action.choices),
            }
    return described


def _keeps_order(before, now):
    return [name for name in now if name in before] == before


def _keeps_choices(before, now):
    return now is None or (before is not None and set(before) <= set(now))


# Whether a field has changed only as no existing program can notice. Other fields must be equal.
_COMPATIBLE = {
    "positional": lambda before, now: now[: len(before)] == before,
    "keywords": _keeps_order,
    "required": lambda before, now: set(now) <= set(before),
    "defaults": lambda before, now: before.items() <= now.items(),
    "subclass of": lambda before, now: set(before) <= set(now),
    "choices": _keeps_choices,
    # A flag that took one value may come to take several, and its absence is then an empty list.
    "repeats": lambda before, now: now >= before,
    "default": lambda before, now: now == before or (before, now) == ("None", "[]"),
}


def breaking_changes(pinned, current):
    """Describe how one name's or flag's description has changed, additions aside."""
    if current is None or current.keys() != pinned.keys():
        return ["it is gone, or is another kind of thing"]
    return [
        f"{field}: was {before}, is {current[field]}"
        for field, before in pinned.items()
        if not _COMPATIBLE.get(field, lambda before, now: before == now)(before, current[field])
    ]
