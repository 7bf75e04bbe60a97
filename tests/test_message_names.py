"""Every argument, function and flag that a message names exists."""

import ast
import functools
import inspect
import re
from pathlib import Path

import pandas as pd

import pymlfa as mlfa
from pymlfa.cli.options import parser

PACKAGE = Path(mlfa.__file__).parent
KEYWORD = re.compile(r"(?<![\w.`-])([a-z_]+)=(?![~=])")
CALL = re.compile(r"\w\([^()]*\)")
MODEL_LANGUAGE = {"lag", "c", "efa", "equal", "I", "new", "rep", "rv", "start"}
OF_OTHER_PACKAGES = {
    "add_categories": pd.Categorical,
    "copy": pd.DataFrame,
    "ngroup": pd.api.typing.DataFrameGroupBy,
    "reset_index": pd.DataFrame,
}
# The help's examples and the rewriting's own patterns only look like arguments.
NO_MESSAGES = ("cli/options.py", "cli/messages.py")
# So do the attributes of HTML tags, and the options of LaTeX's packages.
NO_MESSAGES += ("engines/printing.py", "reporting/as_html.py", "reporting/as_latex.py")
# The modules whose messages `pymlfa fit` and `pymlfa impute` can give.
OF_COMMANDS = re.compile(
    r"(cli|data|reading|spec)/|models/(latent|generalized|varying|mixed)/|sampling/diagnosis"
    r"|factories/(arguments|from_text|mixed_|pipeline|responses)|imputation/(?!pooling|analyses)"
)
# Their messages answer calls that no command makes: with `fixed=` or `scale=`, or without `data=`.
NOT_REACHED = {"fixed", "scale", "data", "items"}


def _texts(node, wording=""):
    """Yield each string but docstrings, with the keyword of `advice` that it stands under."""
    if isinstance(node, ast.JoinedStr):
        yield wording, "".join(x.value if isinstance(x, ast.Constant) else "X" for x in node.values)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield wording, node.value
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        if isinstance(node, ast.keyword) and node.arg in ("python", "command_line"):
            wording = node.arg
        for child in ast.iter_child_nodes(node):
            yield from _texts(child, wording)


@functools.cache
def messages():
    """The module, the wording and the text of every string that has two words in a row."""
    return [
        (path.relative_to(PACKAGE).as_posix(), wording, text)
        for path in PACKAGE.rglob("*.py")
        if "kernels" not in path.parts and path.relative_to(PACKAGE).as_posix() not in NO_MESSAGES
        for wording, text in _texts(ast.parse(path.read_text("utf-8")))
        if re.search(r"[a-z] [a-z]", text)
    ]


def keywords(text):
    return KEYWORD.findall(CALL.sub("", re.sub(r'"[^"]*"', "", text)))


def test_each_argument_belongs_to_a_public_function():
    public = [getattr(mlfa, name) for name in mlfa.__all__] + list(vars(mlfa.Imputations).values())
    functions = filter(inspect.isfunction, public)
    known = {name for function in functions for name in inspect.signature(function).parameters}
    named = {(module, name) for module, _, text in messages() for name in keywords(text)}
    assert ("data/levels.py", "levels") in named
    assert not {(module, name) for module, name in named if name not in known}


def test_each_function_exists():
    assert all(hasattr(owner, name) for name, owner in OF_OTHER_PACKAGES.items())
    known = {*mlfa.__all__, *dir(mlfa.Imputations), *MODEL_LANGUAGE, *OF_OTHER_PACKAGES}
    # X stands for a name that is filled in, and get_executor is offered only where it was found.
    known |= {"X", "get_executor"}
    named = {(module, x) for module, _, text in messages() for x in re.findall(r"(\w+)\(\)", text)}
    assert ("data/cluster_checks.py", "priors_from") in named
    assert not {(module, name) for module, name in named if name not in known}


def test_the_commands_have_a_flag_for_each_remedy_and_name_no_python_code():
    options = {
        name.removeprefix("no_")
        for command in ("fit model data", "impute data -o output")
        for name in vars(parser().parse_args(command.split()))
    }
    lacking = set()
    for module, wording, text in messages():
        if OF_COMMANDS.match(module) and wording != "python":
            flags = [x.replace("-", "_") for x in re.findall(r"(?<!\S)--(?:no-)?([a-z-]+)", text)]
            names = [*keywords(text), *flags, *re.findall(r"pd\.\w+", text)]
            lacking |= {(module, x) for x in names if x not in options | NOT_REACHED}
    assert not lacking
