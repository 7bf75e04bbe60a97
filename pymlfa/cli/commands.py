"""What each command does. An output that cannot be written is refused before the long part."""

import csv
import os
import re
import sys
from argparse import Namespace
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import pandas as pd

import pymlfa as mlfa
from pymlfa.arguments import count
from pymlfa.data.columns import column
from pymlfa.data.discrete import category_label
from pymlfa.errors import DataError, ExportError, ModelError, listing
from pymlfa.files import as_target, for_spreadsheets
from pymlfa.spec.parser import model_text, parse
from pymlfa.writing import staging

_PRINTED = ["mean", "sd", "lower", "upper", "ess_bulk", "r_hat"]
_SAMPLING = ("draws", "tune", "chains", "cores", "target_accept", "random_seed")


def fit(options: Namespace) -> None:
    targets = [_output(name, options) for name in options.output]
    for target in targets:
        if target.suffix.lower() not in (".csv", ".nc"):
            raise ExportError(
                f"{target.name!r} must end in .csv for the table, or .nc for the fit."
            )
    if options.likelihood and not options.fit_indices:
        raise ModelError("--likelihood is for the information criteria. Add --fit-indices.")
    syntax = model_text(_syntax(options.model))
    # Before the data, so that swapped arguments are blamed on the model.
    parse(syntax)
    data, trials = _read(options), options.trials
    model = (mlfa.growth if options.growth else mlfa.sem)(
        syntax,
        data,
        cluster=_names(options.cluster, data) or None,
        group=options.group,
        family=_family(options.family, data),
        ordered=_names(options.ordered, data),
        link=options.link,
        offset=options.offset,
        trials=int(trials) if trials and trials.isdecimal() and trials not in data else trials,
        std_lv=options.std_lv,
        orthogonal=options.orthogonal,
        group_equal=_names(options.group_equal),
        group_partial=options.group_partial,
        priors=_priors(options),
        marginalize=not options.no_marginalize,
    )
    result = _sample(model, options)
    table = mlfa.summary(result, standardized=options.standardized)
    # First, so that a full disk does not take the results with it.
    formats = dict.fromkeys(_PRINTED, _figure) | {"ess_bulk": "{:.0f}".format}
    _show(table[_PRINTED].to_string(formatters=formats, na_rep=""))
    for target in targets:
        if target.suffix.lower() == ".nc":
            mlfa.save(result, target)
        else:
            _write_table(table, target)
    if options.fit_indices:
        seed, shown = options.random_seed, not options.quiet
        indices = mlfa.fit_indices(
            result, likelihood=options.likelihood, random_seed=seed, progressbar=shown
        )
        _show(f"\n{indices.to_string(float_format=_figure)}")
        _show("The criteria are {likelihood}, by {unit}.".format(**indices.attrs))


def impute(options: Namespace) -> None:
    from pymlfa.engines.attachment import blueprint_of
    from pymlfa.imputation import mice, mplus
    from pymlfa.imputation.export import destination
    from pymlfa.imputation.limits import read_limits

    _output(options.output, options)
    writing = {"overwrite": options.overwrite, "spreadsheet": options.spreadsheet}
    target, format = destination(options.output, options.format, count(options.m, "-m"), **writing)
    for beside in mplus.paths(target, options.m) if format == "mplus" else ():
        _output(str(beside), options)
    if format == "csv":
        _output(str(mice.script_path(target)), options)
    if options.m > count(options.draws, "--draws") * count(options.chains, "--chains"):
        raise ModelError("Each imputation needs a draw of its own. Raise --draws, or lower -m.")
    data = _read(options)
    if format == "mplus":
        mplus.check_variable_count(len(data.columns))
    rounding = {
        name: _number(float, step, "--rounding")
        for name, step in _by_column(options.rounding, "--rounding", data).items()
    }
    model = mlfa.mixed_response(
        data,
        responses=_names(options.responses, data) or None,
        cluster=options.cluster,
        predictors=_names(options.predictors, data),
        random=_names(options.random, data),
        family=_family(options.family, data),
        levels=_by_column(options.levels, "--levels", data) or None,
        priors=_priors(options),
    )
    read_limits(options.bounds, rounding, blueprint_of(model).formulation)
    imputations = mlfa.impute(
        _sample(model, options),
        options.m,
        bounds=options.bounds,
        rounding=rounding or None,
        data=data,
        random_seed=options.random_seed,
        progressbar=not options.quiet,
    )
    imputations.export(options.output, format=options.format, **writing)
    _show(f"Wrote {repr(imputations).strip('<>')} to {options.output}")


def _show(text: str) -> None:
    try:
        print(text, flush=True)
    except BrokenPipeError:
        # The reader, such as head, has what it wanted. Python would complain on closing.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _syntax(given: str) -> str | Path:
    """A path may have a tilde too, at its start or in a short name such as MODEL~1.TXT."""
    is_text = re.search(r"(?<=.)~(?!\d+[./\\][A-Za-z])|;", given) and not os.path.exists(given)
    return given if is_text else Path(given)


def _output(name: str, options: Namespace) -> Path:
    target = as_target(name, "The output", ExportError)
    inputs = [own for own in (options.data, getattr(options, "model", "")) if os.path.exists(own)]
    if target.exists() and any(target.samefile(own) for own in inputs):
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
    missing: dict[Any, list[str]] = {}
    for given in options.missing:
        columns, _, code = given.rpartition("=")
        for name in _names([columns]) or [None]:
            missing.setdefault(name, []).extend(_codes(code, options.decimal))
    data = mlfa.read(
        options.data,
        missing=missing,
        names=_names(options.names),
        skip=[_number(int, own, "--skip") for own in _names(options.skip)],
        text=_names(options.text),
        labels=not options.no_labels,
        **{
            x: getattr(options, x)
            for x in ("header", "sep", "decimal", "encoding", "fill", "sheet")
        },
    )
    for name, listed in _by_column(options.categories, "--categories", data).items():
        data[name] = _in_order(column(data, name), listed)
    return data


def _in_order(values: pd.Series, listed: str) -> pd.Categorical:
    """Make a column ordinal. The labels are one line of CSV, so quotes protect a comma."""
    labels = [label.strip() for label in next(csv.reader([listed], skipinitialspace=True))]
    shown = {category_label(value): value for value in values.dropna().unique()}
    if wrong := [label for label in shown if labels.count(label) != 1]:
        raise DataError(
            f"--categories must list each value of {values.name!r} once. It lists "
            f"{listing(labels)}, and so lacks or repeats {listing(wrong)}."
        )
    return pd.Categorical(values, [shown[x] for x in labels if x in shown], ordered=True)


def _codes(given: str, decimal: str | None) -> list[str]:
    """98,99 lists two codes, but -99,0 may be one that was copied from a file."""
    pair = re.fullmatch(r"(-?\d+),(\d+)", given)
    if pair and (decimal == "," or not 0 <= int(pair[1]) < int(pair[2])):
        raise ModelError(
            f"--missing {given} may be one code or two. Write {pair[1]}.{pair[2]} for one, or "
            "repeat --missing for each."
        )
    return given.split(",")


def _sample(model: Any, options: Namespace) -> Any:
    settings = {name: getattr(options, name) for name in _SAMPLING}
    return mlfa.sample(model, progressbar=not options.quiet, **settings)


def _names(given: list[str], columns: Collection[str] = ()) -> list[Any]:
    """Commas separate names, unless the whole is a column."""
    lists = ([own] if own in columns else own.split(",") for own in given)
    return [name.strip() for own in lists for name in own if name.strip()]


def _pair(given: str, flag: str) -> tuple[str, str]:
    """Split at the first = that is not part of =~."""
    name, value = [*re.split("=(?!~)", given, maxsplit=1), ""][:2]
    if not name.strip() or not value.strip():
        raise ModelError(f"{flag} takes a name, = and a value, not {given!r}.")
    return name.strip(), value.strip()


def _family(given: list[str], data: pd.DataFrame) -> str | dict[str, str] | None:
    if len(given) == 1 and "=" not in given[0]:
        return given[0]
    return _by_column(given, "Each of several --family", data) or None


def _priors(options: Namespace) -> dict[str, str] | None:
    return dict(_pair(given, "--priors") for given in options.priors) or None


def _by_column(given: list[str], flag: str, data: pd.DataFrame) -> dict[str, str]:
    """Read the repeats of a flag that takes COLUMNS=VALUE."""
    pairs = (_pair(text, flag) for text in given)
    return {name: value for names, value in pairs for name in _names([names], data)}


def _number[T](kind: Callable[[str], T], text: str, flag: str) -> T:
    try:
        return kind(text)
    except ValueError:
        raise ModelError(f"{flag} needs a number, not {text!r}.") from None


def _figure(value: float) -> str:
    return f"{value:.3f}" if abs(value) >= 0.005 or not value else f"{value:.2g}"


def _write_table(table: pd.DataFrame, target: Path) -> None:
    """Without the column of operators, since a spreadsheet takes =~ for a formula."""
    kept = table.drop(columns="op").rename_axis("parameter").reset_index().map(for_spreadsheets)
    with staging(target.parent) as folder:
        kept.to_csv(folder / target.name, index=False)
