"""Run the commands, given their parsed arguments.

Those that sample check their outputs first, so that one that cannot be written is refused before
the sampling starts.
"""

import csv
import math
import os
import re
import sys
from argparse import Namespace
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

import pymlfa as mlfa
from pymlfa.arguments import count
from pymlfa.cli.flag_values import (
    by_column,
    number_or_text,
    read_bounds,
    read_family,
    read_membership,
    read_number,
    read_numbers,
    read_priors,
    read_ranges,
    read_sd_or_prior,
    read_skip_rules,
    read_target,
    read_trials,
    read_weights,
    split_names,
    split_pair,
)
from pymlfa.data.columns import column
from pymlfa.data.discrete import category_label
from pymlfa.defaults import DEFAULT_DRAWS, REPORT_SUFFIXES
from pymlfa.errors import DataError, ExportError, ModelError, listing
from pymlfa.files import as_target, for_spreadsheets
from pymlfa.spec.parser import model_text, parse
from pymlfa.writing import staging

_PRINTED_COLUMNS = ["mean", "sd", "lower", "upper", "ess_bulk", "r_hat"]
_RUNNING_ARGUMENTS = ("draws", "ess", "max_seconds", "cores", "random_seed")
_SAMPLING_ARGUMENTS = (*_RUNNING_ARGUMENTS, "tune", "chains", "target_accept")
_OF_IMPUTATION_MODEL = (
    "group",
    "analysis",
    "derived",
    "curves",
    "no_curves",
    "matching",
    "asked_if",
    "weights",
    "trials",
)


def fit(options: Namespace) -> None:
    """Fit a model in lavaan's syntax, print its report, and write the outputs."""
    targets = _checked_results(options)
    syntax = model_text(_text_or_path(options.model))
    # Before the data, so that swapped arguments are blamed on the model.
    parse(syntax)
    data = _read(options)
    model = (mlfa.growth if options.growth else mlfa.sem)(
        syntax,
        data,
        cluster=split_names(options.cluster, data) or None,
        group=options.group,
        family=read_family(options.family, data),
        ordered=split_names(options.ordered, data),
        link=options.link,
        offset=options.offset,
        trials=read_trials(options.trials, data),
        censored=read_ranges(options.censored, "--censored", data),
        std_lv=options.std_lv,
        orthogonal=options.orthogonal,
        group_equal=split_names(options.group_equal),
        group_partial=options.group_partial,
        priors=read_priors(options),
        marginalize=not options.no_marginalize,
        rotation=options.rotation,
        target=read_target(options.target, data),
        cross_loadings=read_sd_or_prior(options.cross_loadings),
        residual_correlations=read_sd_or_prior(options.residual_correlations),
        wiggle=split_names(options.wiggle),
        wiggle_sd=options.wiggle_sd,
        membership=read_membership(options.membership, data),
        weights=read_weights(options.weights, data),
        psu=options.psu,
        strata=options.strata,
        time=options.time,
        time_step=number_or_text(options.time_step),
        breaks=number_or_text(options.breaks),
    )
    _write_results(_sample(model, options), targets, options)


def more(options: Namespace) -> None:
    """Continue the chains of a saved fit, print its report, and write the outputs."""
    targets, settings = _checked_results(options), _given(options, _RUNNING_ARGUMENTS)
    result = mlfa.sample_more(mlfa.load(options.fit), progressbar=not options.quiet, **settings)
    _write_results(result, targets, options)


def compile(options: Namespace) -> None:
    """Fill the cache of compiled kernels."""
    from pymlfa.cli.compiling import compile_kernels

    compile_kernels(options.cores, progressbar=not options.quiet)


def _checked_results(options: Namespace) -> list[Path]:
    """Check the flags that `fit` and `more` share, and return the outputs' paths."""
    targets = [_checked_output(name, options) for name in options.output]
    for target in targets:
        if target.suffix.lower() not in (".csv", ".nc", *REPORT_SUFFIXES):
            raise ExportError(
                f"{target.name!r} must end in .csv for the table, .nc for the fit, or one of "
                f"{', '.join(REPORT_SUFFIXES)} for the report."
            )
    if options.fit_indices and options.no_fit_indices:
        raise ModelError("--fit-indices and --no-fit-indices contradict each other.")
    if options.likelihood and (
        options.no_fit_indices or (_prints_table(options) and not options.fit_indices)
    ):
        raise ModelError("--likelihood is for the information criteria. Add --fit-indices.")
    return targets


def _prints_table(options: Namespace) -> bool:
    """Say whether the flat summary is wanted. The report is standardised without being asked."""
    return bool(options.table or options.standardized)


def _write_results(result: Any, targets: list[Path], options: Namespace) -> None:
    """Write the fit and the table, and then print and save the report, which takes longer."""
    table = mlfa.summary(result, standardized=options.standardized)
    try:
        for target in targets:
            if target.suffix.lower() == ".nc":
                mlfa.save(result, target)
            elif target.suffix.lower() == ".csv":
                _write_table(table, target)
    except OSError:
        # A full disk must not lose the results.
        _show_table(table)
        raise
    reports = [target for target in targets if target.suffix.lower() in REPORT_SUFFIXES]
    settings = _given(options, ["likelihood", "random_seed"])
    settings["progressbar"] = not options.quiet
    indices = None
    if _prints_table(options):
        _show_table(table)
    if reports or not _prints_table(options):
        report = mlfa.report(result, fit_indices=not options.no_fit_indices, **settings)
        indices = report.indices
        if not _prints_table(options):
            _show(str(report))
        for target in reports:
            report.save(target)
    if options.fit_indices:
        indices = mlfa.fit_indices(result, **settings) if indices is None else indices
        _show(f"\n{indices.to_string(float_format=_format_number)}")
        _show("The criteria are {likelihood}, by {unit}.".format(**indices.attrs))


def _show_table(table: pd.DataFrame) -> None:
    formats = dict.fromkeys(_PRINTED_COLUMNS, _format_number) | {"ess_bulk": "{:.0f}".format}
    _show(table[_PRINTED_COLUMNS].to_string(formatters=formats, na_rep=""))


def impute(options: Namespace) -> None:
    """Impute the missing values, print the verdict, and export the data sets."""
    from pymlfa.imputation import mice, mplus
    from pymlfa.imputation.delta import read_delta
    from pymlfa.imputation.export import destination

    _checked_output(options.output, options)
    writing = {"overwrite": options.overwrite, "spreadsheet": options.spreadsheet}
    target, format = destination(options.output, options.format, count(options.m, "-m"), **writing)
    if format == "mplus":
        for path in mplus.paths(target, options.m):
            _checked_output(str(path), options)
    if format == "csv":
        _checked_output(str(mice.script_path(target)), options)
    chains = count(options.chains, "--chains")
    if options.draws is not DEFAULT_DRAWS and options.m > count(options.draws, "--draws") * chains:
        raise ModelError("Each imputation needs a draw of its own. Raise --draws, or lower -m.")
    data = _read(options)
    if format == "mplus":
        mplus.check_variable_count(len(data.columns))
    arguments = {
        "responses": split_names(options.responses, data) or None,
        "predictors": split_names(options.predictors, data),
        "random": split_names(options.random, data),
        "family": read_family(options.family, data),
        "levels": by_column(options.levels, "--levels", data) or None,
        "cluster": split_names(options.cluster, data) or None,
    }
    limits = {
        "bounds": read_bounds(options.bounds, data),
        "rounding": read_numbers(options.rounding, "--rounding", data),
    }
    delta = read_numbers(options.delta, "--delta", data)
    read_delta(delta, [str(name) for name in data if data[name].hasnans], data.index)
    # Only the joint normal model has a table of parameters, whose priors can be stated.
    is_joint_normal = options.joint_normal or options.priors
    impute_by = _by_joint_normal if is_joint_normal else _by_imputation_model
    imputations = impute_by(data, arguments, limits, delta, options)
    imputations.export(options.output, format=options.format, **writing)
    if imputations.verdict is not None and not options.quiet:
        _show(f"{imputations.verdict}\n")
    _show(f"Wrote {repr(imputations).strip('<>')} to {options.output}")


def _by_imputation_model(
    data: pd.DataFrame,
    arguments: dict[str, Any],
    limits: dict[str, Any],
    delta: Any,
    options: Namespace,
) -> Any:
    sampling = _given(options, [x for x in _SAMPLING_ARGUMENTS if x != "target_accept"])
    if options.draws is DEFAULT_DRAWS:
        del sampling["draws"]
    matching = split_names(options.matching, data)
    imputations = mlfa.multiple_imputation(
        data,
        options.m,
        progressbar=not options.quiet,
        group=options.group,
        analysis=options.analysis,
        derived=dict(split_pair(text, "--derived") for text in options.derived),
        curves=not options.no_curves and (split_names(options.curves, data) or True),
        matching=(matching == ["all"] and "all" not in data) or matching,
        asked_if=read_skip_rules(options.asked_if, data),
        weights=options.weights,
        trials=read_trials(options.trials, data),
        **(arguments | limits | sampling),
    )
    if not delta or imputations.fit is None:
        return imputations
    return mlfa.impute(
        imputations.fit, options.m, delta=delta, data=data, random_seed=options.random_seed
    )


def _by_joint_normal(
    data: pd.DataFrame,
    arguments: dict[str, Any],
    limits: dict[str, Any],
    delta: Any,
    options: Namespace,
) -> Any:
    from pymlfa.engines.attachment import blueprint_of
    from pymlfa.imputation.limits import read_limits

    if stated := [f"--{x.replace('_', '-')}" for x in _OF_IMPUTATION_MODEL if getattr(options, x)]:
        raise ModelError(f"--joint-normal and --priors do not go with {', '.join(stated)}.")
    if options.draws is DEFAULT_DRAWS:
        least = math.ceil(options.m / options.chains)
        options.draws = max(least, DEFAULT_DRAWS) if options.ess is None else least
    model = mlfa.mixed_response(data, priors=read_priors(options), **arguments)
    # Only for its checks, which `impute` would make after the sampling.
    read_limits(limits["bounds"], limits["rounding"], blueprint_of(model).formulation)
    return mlfa.impute(
        _sample(model, options),
        options.m,
        delta=delta,
        data=data,
        random_seed=options.random_seed,
        progressbar=not options.quiet,
        **limits,
    )


def _show(text: str) -> None:
    try:
        print(text, flush=True)
    except BrokenPipeError:
        # A reader such as head has closed the pipe. Discard the rest, or Python complains at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _text_or_path(given: str) -> str | Path:
    """Return the MODEL argument as model text or as a path.

    Text is recognised by a tilde or a semicolon. But a path may have a tilde too, at its start or
    in a Windows short name such as MODEL~1.TXT.
    """
    is_text = re.search(r"(?<=.)~(?!\d+[./\\][A-Za-z])|;", given) and not os.path.exists(given)
    return given if is_text else Path(given)


def _checked_output(name: str, options: Namespace) -> Path:
    """Return the path of an output, after checking that it may and can be written."""
    target = as_target(name, "The output", ExportError)
    named = (getattr(options, argument, "") for argument in ("data", "model", "fit"))
    inputs = [path for path in named if os.path.exists(path)]
    if target.exists() and any(target.samefile(path) for path in inputs):
        raise ExportError(f"{name!r} is an input. Choose another name for the output.")
    if target.exists() and not options.overwrite:
        raise ExportError(f"{name!r} exists already. Choose another name, or pass --overwrite.")
    if not os.access(target.parent, os.W_OK):
        raise ExportError(f"The folder of {name!r} is read-only.")
    # On Windows os.access calls every folder writable, so only a trial tells.
    with staging(target.parent):
        pass
    return target


def _read(options: Namespace) -> pd.DataFrame:
    """Read the data file as the flags say, and make the columns of --categories ordinal."""
    missing: dict[Any, list[str]] = {}
    for given in options.missing:
        columns, _, code = given.rpartition("=")
        for name in split_names([columns]) or [None]:
            missing.setdefault(name, []).extend(_missing_codes(code, options.decimal))
    data = mlfa.read(
        options.data,
        missing=missing,
        names=split_names(options.names),
        skip=[read_number(int, line, "--skip") for line in split_names(options.skip)],
        text=split_names(options.text),
        labels=not options.no_labels,
        **{
            x: getattr(options, x)
            for x in ("header", "sep", "decimal", "encoding", "fill", "sheet")
        },
    )
    for name, listed in by_column(options.categories, "--categories", data).items():
        data[name] = _as_ordinal(column(data, name), listed)
    return data


def _as_ordinal(values: pd.Series, listed: str) -> pd.Categorical:
    """Make a column ordinal. The labels are one line of CSV, so quotes protect a comma."""
    labels = [label.strip() for label in next(csv.reader([listed], skipinitialspace=True))]
    shown = {category_label(value): value for value in values.dropna().unique()}
    if wrong := [label for label in shown if labels.count(label) != 1]:
        raise DataError(
            f"--categories must list each value of {values.name!r} once. It lists "
            f"{listing(labels)}, and so lacks or repeats {listing(wrong)}."
        )
    return pd.Categorical(values, [shown[x] for x in labels if x in shown], ordered=True)


def _missing_codes(given: str, decimal: str | None) -> list[str]:
    """Split a list of missing-value codes at its commas, and refuse an ambiguous one.

    98,99 lists two codes, but -99,0 may be one code with a decimal comma.
    """
    pair = re.fullmatch(r"(-?\d+),(\d+)", given)
    if pair and (decimal == "," or not 0 <= int(pair[1]) < int(pair[2])):
        raise ModelError(
            f"--missing {given} may be one code or two. Write {pair[1]}.{pair[2]} for one, or "
            "repeat --missing for each."
        )
    return given.split(",")


def _sample(model: Any, options: Namespace) -> Any:
    return mlfa.sample(model, progressbar=not options.quiet, **_given(options, _SAMPLING_ARGUMENTS))


def _given(options: Namespace, names: Collection[str]) -> dict[str, Any]:
    """Return those of the named flags that have a value, so that the others keep their defaults."""
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _format_number(value: float) -> str:
    """Format with three decimals, or with two significant digits if the value is tiny."""
    return f"{value:.3f}" if abs(value) >= 0.005 or not value else f"{value:.2g}"


def _write_table(table: pd.DataFrame, target: Path) -> None:
    """Write the summary as CSV. The `op` column is left out: a spreadsheet runs =~ as a formula."""
    kept = table.drop(columns="op").rename_axis("parameter").reset_index().map(for_spreadsheets)
    with staging(target.parent) as folder:
        kept.to_csv(folder / target.name, index=False)
