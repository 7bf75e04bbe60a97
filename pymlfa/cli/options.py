"""Define the commands' arguments. Each flag is named after the Python argument that it sets."""

import argparse
from typing import Any, NoReturn

from pymlfa.defaults import DEFAULT_DRAWS
from pymlfa.version import __version__


class _Parser(argparse.ArgumentParser):
    """A parser whose errors take one line, without the usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"pymlfa: error: {message}. See {self.prog} --help.\n")


class _Once(argparse.Action):
    """Refuse a repeated flag. argparse would keep its last value, though `fit` uses them all."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: str | None = None) -> None:
        if getattr(namespace, self.dest) is not None:
            parser.error(f"{flag} can be given only once here")
        setattr(namespace, self.dest, values)


def parser() -> argparse.ArgumentParser:
    # An abbreviation would stop working when a later release adds a similar flag.
    top = _Parser(
        prog="pymlfa",
        description="Bayesian factor analysis, structural equation models and multiple imputation.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"pymlfa {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add, purpose, example in (
        ("fit", _add_fit, "fit a model in lavaan's syntax", "model.txt pupils.sav -o table.csv"),
        ("impute", _add_impute, "impute missing values", "pupils.dta --cluster school -o imp.dta"),
    ):
        command = _add_command(commands, name, purpose, example)
        add(command)
        command.add_argument("--overwrite", action="store_true", help="replace existing files")
        _add_sampling(command.add_argument_group("sampling"))
        _add_reading(command.add_argument_group("reading the data, where a message asks for it"))
    example = "fit.nc --ess 400 -o longer.nc"
    _add_more(_add_command(commands, "more", "continue the chains of a saved fit", example))
    _add_compile(_add_command(commands, "compile", "compile all kernels ahead of time", ""))
    return top


def _add_command(commands: Any, name: str, purpose: str, example: str) -> argparse.ArgumentParser:
    return commands.add_parser(
        name,
        help=purpose,
        description=f"{purpose[0].upper()}{purpose[1:]}.",
        epilog=f"example: pymlfa {name} {example}",
        allow_abbrev=False,
    )


def _add_list(group: argparse._ActionsContainer, flag: str, metavar: str, help: str) -> None:
    """Add a flag that may be repeated, and whose values are collected in a list."""
    group.add_argument(flag, action="append", default=[], metavar=metavar, help=help)


def _add_data(command: argparse.ArgumentParser, families: str) -> None:
    command.add_argument("data", metavar="DATA", help="a text, Excel, SPSS or Stata file")
    _add_list(command, "--family", "[COLUMNS=]NAME", f"{families}; may be repeated")
    _add_list(command, "--categories", "COLUMNS=LABELS", "in rising order; may be repeated")


def _add_fit(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", metavar="MODEL", help="a file of model text, or the text itself in quotes")
    _add_data(
        command,
        "gaussian, student_t, lognormal, two_part, bernoulli, 3pl, binomial, ordinal, "
        "partial_credit, nominal, poisson, negative_binomial, zero_inflated_poisson or "
        "zero_inflated_negative_binomial",
    )
    _add_list(command, "--cluster", "COLUMNS", "the cluster labels; commas separate several")
    _add_list(command, "--membership", "COLUMN[=SHARE]", "each of a row's clusters; repeat it")
    add("--group", metavar="COLUMN", help="fit the model in each group")
    _add_list(command, "--group-equal", "CLASSES", "equal across groups, as in loadings,intercepts")
    _add_list(command, "--group-partial", "PARAMETER", "an exception to that; may be repeated")
    _add_list(command, "--ordered", "COLUMNS", "the binary and ordinal responses")
    add("--link", choices=["probit", "logit"], help="of binary and ordinal responses")
    add("--offset", metavar="COLUMN", help="the exposure of counts")
    add("--trials", metavar="COLUMN", help="the trials of binomial responses, or their number")
    _add_list(command, "--censored", "COLUMNS=LOW:HIGH", "limits, as in y=0: ; may be repeated")
    _add_list(command, "--weights", "[LEVEL=]COLUMN", "sampling weights; repeat it for each level")
    add("--psu", metavar="COLUMN", help="the primary sampling units")
    add("--strata", metavar="COLUMN", help="the strata in which they were drawn")
    add("--time", metavar="COLUMN", help="each row's time, for a model with lag()")
    add("--time-step", metavar="LENGTH", help="the length of one lag, such as 7 or 3h")
    add("--breaks", metavar="COLUMN_OR_LENGTH", help="where a series starts afresh")
    add("--growth", action="store_true", help="use the defaults of a growth model")
    add("--std-lv", action="store_true", help="give factors variance 1 in place of markers")
    add("--orthogonal", action="store_true", help="fix the factors' covariances at 0")
    add("--rotation", default="geomin", metavar="NAME", help="of efa() blocks (default: geomin)")
    _add_list(command, "--target", "FACTOR=ITEMS", "a factor's main items, for --rotation target")
    add("--cross-loadings", metavar="SD", help="free them all under this small sd, or a prior")
    add("--residual-correlations", metavar="SD", help="the same for the items' residuals")
    _add_list(command, "--wiggle", "CLASSES", "nearly equal across groups, as in loadings")
    add("--wiggle-sd", type=float, default=0.1, metavar="SD", help="of a difference (default: 0.1)")
    _add_list(command, "--priors", "NAME=PRIOR", "as in 'loadings=normal(0, 1)'; may be repeated")
    add("--no-marginalize", action="store_true", help="sample every latent variable (slow)")
    _add_results(command)


def _add_more(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("fit", metavar="FIT", help="a .nc file from pymlfa fit -o")
    _add_results(command)
    add("--overwrite", action="store_true", help="replace existing files")
    sampling = command.add_argument_group("sampling")
    sampling.add_argument(
        "--draws", type=int, metavar="N", help="to add to each chain (default: as many again)"
    )
    _add_running(sampling)


def _add_compile(command: argparse.ArgumentParser) -> None:
    command.add_argument("--cores", type=int, metavar="N", help="processes to compile in")
    command.add_argument("-q", "--quiet", action="store_true", help="show no progress")


def _add_results(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--table", action="store_true", help="print the flat summary in place of the report")
    add("--standardized", action="store_true", help="print and write that summary standardised")
    add("--fit-indices", action="store_true", help="end with a plain list of all the fit indices")
    add("--no-fit-indices", action="store_true", help="leave them out of the report, to save time")
    add(
        "--likelihood",
        choices=["marginal", "conditional"],
        help="of the information criteria, as to the clusters' effects",
    )
    add(
        "-o",
        "--output",
        action="append",
        default=[],
        metavar="FILE",
        help="write the report (.html, .docx, .tex, .md), the table (.csv) or the fit (.nc)",
    )


def _add_impute(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    _add_data(
        command,
        "continuous, gaussian, lognormal, two_part, count, bernoulli, ordinal or nominal, and for "
        "the analysis's response poisson, negative_binomial or binomial",
    )
    _add_list(command, "--cluster", "COLUMNS", "the cluster labels; commas separate several")
    add("-m", type=int, default=20, help="the number of imputations (default 20)")
    add(
        "-o",
        "--output",
        action=_Once,
        required=True,
        metavar="FILE",
        help=".csv for R's mice, .dta for Stata, .sav for SPSS, .dat for Mplus, or .nc",
    )
    add("--analysis", action=_Once, metavar="FORMULA", help="as in 'y ~ x*z + (1 + x | school)'")
    add("--group", action=_Once, metavar="COLUMN", help="impute each group by itself")
    _add_list(command, "--derived", "COLUMN=FORMULA", "as in 'bmi=kg / m^2'; may be repeated")
    _add_list(command, "--asked-if", "COLUMNS=FILTER:ANSWERS", "a skip rule; may be repeated")
    add("--weights", action=_Once, metavar="COLUMN", help="the sampling weights")
    add("--trials", action=_Once, metavar="COLUMN", help="of a binomial response, or their number")
    _add_list(command, "--matching", "COLUMNS", "to impute by predictive mean matching, or all")
    _add_list(
        command, "--curves", "COLUMNS", "on which others may depend along curves (default: all)"
    )
    add("--no-curves", action="store_true", help="keep every relation linear")
    _add_list(command, "--delta", "COLUMNS=SHIFT", "shift the imputed values; may be repeated")
    _add_list(command, "--responses", "COLUMNS", "to model, separated by commas (default: all)")
    _add_list(command, "--predictors", "COLUMNS", "complete columns to condition on")
    _add_list(command, "--random", "COLUMNS", "predictors whose slopes vary over clusters")
    _add_list(command, "--levels", "COLUMNS=LEVEL", "within or the cluster column; may be repeated")
    add("--joint-normal", action="store_true", help="use the model of mixed_response instead")
    _add_list(command, "--priors", "NAME=PRIOR", "for that model, as in 'x ~~ y=normal(0, 0.2)'")
    _add_list(
        command, "--bounds", "[COLUMNS=]LIMITS", "observed, or as in x=0:100; may be repeated"
    )
    _add_list(command, "--rounding", "COLUMNS=STEP", "round imputed numbers; may be repeated")
    add("--format", metavar="NAME", help="of the output, if its suffix does not say")
    add("--spreadsheet", action="store_true", help="make a .csv file safe to open in Excel")


def _add_sampling(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add(
        "--draws", type=int, default=DEFAULT_DRAWS, metavar="N", help="in each chain (default 1000)"
    )
    add("--tune", type=int, metavar="N", help="warm-up draws in each chain")
    add("--chains", type=int, default=4, metavar="N", help="default 4")
    add("--target-accept", type=float, metavar="P", help="raise it against divergences")
    _add_running(group)


def _add_running(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--ess", type=float, metavar="N", help="run until this effective sample size, such as 400")
    add("--max-seconds", type=float, metavar="S", help="stop after about so long")
    add("--cores", type=int, metavar="N", help="chains to run at once")
    add(
        "--seed", "--random-seed", dest="random_seed", type=int, metavar="N", help="to repeat a run"
    )
    add("-q", "--quiet", action="store_true", help="show no progress")


def _add_reading(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    _add_list(group, "--missing", "[COLUMNS=]CODES", "such as -999 or age=98,99; may be repeated")
    _add_list(group, "--names", "COLUMNS", "for a file without a header")
    add("--header", type=int, metavar="LINE", help="the header's line, or 0 for none")
    _add_list(group, "--skip", "LINES", "numbers of lines to leave out")
    add("--sep", metavar="CHARACTER", help="the separator, or tab, or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="such as cp1252")
    add("--fill", action="store_true", help="complete short and empty rows")
    _add_list(group, "--text", "COLUMNS", "to keep as they are written")
    add("--sheet", metavar="NAME", help="of a workbook")
    add("--no-labels", action="store_true", help="keep the numbers behind value labels")
