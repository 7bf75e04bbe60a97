"""Put the rows of a diary on a grid of equally spaced occasions.

Each series gets the grid that lies closest to its times, and each row the nearest point of it. This
is the device of Asparouhov, Hamaker and Muthén (2018, appendix A). The points that get no row are
missed occasions, which a dynamic model integrates out.
"""

import contextlib
import datetime
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymlfa.arguments import positive
from pymlfa.data.columns import as_pandas, column, numbers, rows_named
from pymlfa.data.dataset import Dataset
from pymlfa.data.series import NO_ROW, Occasions, Positions
from pymlfa.errors import DataError, DataWarning, ModelError, warn
from pymlfa.spec.table import Table
from pymlfa.spec.time import TimeColumns

type Duration = float | str | datetime.timedelta | np.timedelta64
type Times = NDArray[np.float64]

_DAY = 86_400.0
_ISO_DATE = r"\d{4}-\d\d-\d\d"
_LONG_GAP = 50
"""In occasions. The gap from 20240131 to 20240201 is 70."""
# The filter visits every occasion, so a grid that is mostly empty is nearly always a mistake.
_MOST_OCCASIONS_PER_ROW, _ALWAYS_ALLOWED = 50, 2000


def read_time(
    frame: pd.DataFrame, time: str, step: Duration | None, breaks: Duration | None
) -> TimeColumns:
    """Interpret the arguments `time`, `time_step` and `breaks`."""
    times, is_clock = _times(frame, time)
    if step is None:
        if not _are_whole(frame[time], times, is_clock):
            what, example = ("times of day", "'3h'") if is_clock else ("fractions", "0.5")
            raise ModelError(
                f"{time!r} has {what}, so say how long one lag is, as in time_step={example}. "
                "About the usual distance between two prompts is a good choice."
            )
        step = "1D" if is_clock else 1.0
    columns = TimeColumns(time, _duration(step, is_clock, "time_step"))
    if isinstance(breaks, str) and (breaks in frame or not (is_clock and breaks[:1].isdigit())):
        return replace(columns, breaks=str(column(frame, breaks).name))
    if isinstance(breaks, list | tuple):
        raise ModelError("breaks takes the name of one column, or the length of a gap.")
    if breaks is not None:
        return replace(columns, longest_gap=_duration(breaks, is_clock, "breaks"))
    return columns


def _are_whole(values: pd.Series, times: Times, is_clock: bool) -> bool:
    """Say whether the times are whole numbers, or whole days by the local clock."""
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        return bool((values.dt.normalize() == values).all())
    return not (times % (_DAY if is_clock else 1.0)).any()


def _duration(value: object, is_clock: bool, argument: str) -> float:
    """Return a positive length of time, in the units of `_times`."""
    if not is_clock:
        return positive(value, f"{argument}, for times that are numbers,")
    try:
        # pandas would read a bare number as nanoseconds.
        has_unit = not isinstance(value, Real) and any(x.isalpha() or x == ":" for x in str(value))
        seconds = pd.Timedelta(value).total_seconds() if has_unit else np.nan
    except (TypeError, ValueError):
        seconds = np.nan
    if not seconds > 0:
        raise ModelError(
            f"For timestamps, {argument} must be a duration such as '3h' or '1D', not {value!r}."
        )
    return seconds


def _times(frame: pd.DataFrame, name: str) -> tuple[Times, bool]:
    """Return a column's numbers or seconds, and whether it holds timestamps or durations."""
    values = as_pandas(column(frame, name))
    if (missing := values.isna().to_numpy()).any():
        raise DataError(
            f"The time {name!r} is missing in {rows_named(frame.index, missing)}. Fill it in, or "
            "remove those rows yourself."
        )
    if values.dtype.kind == "O":
        values = _as_timestamps(values)
    if values.dtype.kind == "M":
        values = values - pd.Timestamp(0, tz=values.dt.tz)
    if values.dtype.kind == "m":
        return values.dt.total_seconds().to_numpy(np.float64), True
    return numbers(values), False


def _as_timestamps(values: pd.Series) -> pd.Series:
    """Convert dates, timestamps in any zones, or ISO 8601 text. Numbers are left as they are."""
    values = values.astype(object)
    kind = pd.api.types.infer_dtype(values)
    if kind in ("integer", "floating", "mixed-integer-float"):
        return values.astype(np.float64)
    if kind == "timedelta":
        return pd.to_timedelta(values)
    # Without dashes, a year could not be told from a number.
    if kind in ("date", "datetime") or (kind == "string" and values.str.match(_ISO_DATE).all()):
        with contextlib.suppress(ValueError):
            return pd.to_datetime(values, utc=True, format="ISO8601")
    raise DataError(
        f"The time {values.name!r} has text such as {values.iloc[0]!r}. It must hold numbers, "
        "timestamps, or text that is all in the form '2024-03-31 21:05'."
    )


def with_occasions(table: Table, data: Dataset, fitted: Dataset | None = None) -> Dataset:
    """Return the data with the rows' occasions, and with the columns of time in their frame."""
    if (time := table.time) is None:
        return data
    times, is_clock = _times(data.whole, time.column)
    if fitted is not None and is_clock != _times(fitted.frame, time.column)[1]:
        kind = "numbers" if is_clock else "timestamps"
        raise DataError(f"The fit's {time.column!r} has {kind}, so these rows need {kind} too.")
    level = (
        fitted.occasions.level if fitted and fitted.occasions else _level_of_persons(data, times)
    )
    series = _series(data, time, times, level)
    by_series = pd.Series(times).groupby(series)
    count = (by_series.max() - by_series.min()).sum() / time.step
    if count > max(_MOST_OCCASIONS_PER_ROW * data.size, _ALWAYS_ALLOWED):
        remedy = "Give a longer time_step=, or end the series at long gaps with breaks=."
        raise DataError(
            f"The times in {time.column!r} span {count:.6g} occasions, of which only {data.size:,} "
            f"have a row. {'Pass nearer times.' if fitted else remedy}"
        )
    steps, _ = _on_grid(series, times / time.step)
    added = {x: data.whole[x] for x in (time.column, time.breaks) if x and x not in data.frame}
    occasions = Occasions(series, steps, level, fitted)
    return replace(data, frame=data.frame.assign(**added), occasions=occasions)


def check_grid(table: Table, data: Dataset) -> None:
    """Warn of doubtful persons or times, and refuse a grid that is far too coarse or too fine."""
    if table.time is None or (occasions := data.occasions) is None:
        return
    times = _times(data.frame, table.time.column)[0]
    persons = data.clusters[occasions.level - 1] if occasions.level else None
    for other in data.clusters[occasions.level :] if persons else ():
        if persons and other.varies(times).any() and not persons.nested_in(other):
            warn(
                f"The lags run within each {persons.name!r}. If they should run within each "
                f"{other.name!r}, list that first in cluster=.",
                DataWarning,
            )
    moved = _on_grid(occasions.series, times / table.time.step)[1]
    if moved.mean() > 0.5:
        raise DataError(
            f"Most rows lie nearer together in {table.time.column!r} than one lag. Give their "
            "usual distance as time_step=."
        )
    if moved.any():
        warn(
            f"The nearest occasion was taken already for {rows_named(data.frame.index, moved)}, "
            "which went to the next free one. A shorter time_step= keeps closer to the times.",
            DataWarning,
        )
    present = np.flatnonzero(occasions.grid != NO_ROW)
    if (gaps := np.diff(present)).max(initial=0) > _LONG_GAP:
        after = np.isin(np.arange(data.size), occasions.grid[present[1:][gaps > _LONG_GAP]])
        warn(
            f"Up to {gaps.max() - 1:,} occasions in a row count as missed before "
            f"{rows_named(data.frame.index, after)}. If {table.time.column!r} has dates written as "
            "numbers, or a code for a missing time, correct that. For true pauses, set breaks=.",
            DataWarning,
        )
    for lag in sorted({table.rows[position].lag for position in table.lag_rows}):
        if (occasions.earlier(lag) == NO_ROW).all():
            raise DataError(
                f"No two rows of one series are {lag} occasion{'s' * (lag > 1)} apart in "
                f"{table.time.column!r}. Give the usual distance as time_step=, and check breaks=."
            )


def _level_of_persons(data: Dataset, times: Times) -> int:
    """Return the lowest cluster level inside which the time varies, or 0 without clusters."""
    levels = (k for k, x in enumerate(data.clusters, start=1) if x.varies(times).any())
    return next(levels, min(len(data.clusters), 1))


def _series(data: Dataset, time: TimeColumns, times: Times, level: int) -> Positions:
    """Number the series, and refuse two rows of one series at one time."""
    labels = [x.codes for x in (data.groups, data.clusters[level - 1] if level else None) if x]
    if time.breaks:
        labels.append(pd.factorize(column(data.whole, time.breaks))[0])
        if (missing := labels[-1] < 0).any():
            rows = rows_named(data.frame.index, missing)
            raise DataError(f"{time.breaks!r} marks the breaks, and is missing in {rows}.")
    keys = np.array([np.zeros(data.size, dtype=np.int64), *labels])
    order = np.lexsort([times, *keys])
    is_new, gaps = np.diff(keys[:, order]).any(axis=0), np.diff(times[order])
    if (tied := ~is_new & (gaps == 0)).any():
        first = order[np.argmax(tied)]
        together = (keys == keys[:, [first]]).all(axis=0) & (times == times[first])
        further = tied.sum() - (together.sum() - 1)
        raise DataError(_repeated_time(data, time.column, level, together, further))
    if time.longest_gap is not None:
        is_new |= gaps > time.longest_gap * (1 + 1e-9)  # 0.4 - 0.3 is more than 0.1
    series = np.empty(data.size, dtype=np.int64)
    series[order] = np.r_[0, np.cumsum(is_new)]
    return series


def _repeated_time(
    data: Dataset, name: str, level: int, together: NDArray[np.bool_], further: int
) -> str:
    """Name some rows of one series at one time, and count the `further` repeats."""
    row = np.argmax(together)
    message = f"The time {name!r} is {data.whole[name].iloc[row]} in "
    message += rows_named(data.frame.index, together)
    if level:
        persons = data.clusters[level - 1]
        message += f" of {persons.name!r} {persons.labels[persons.codes[row]]}"
    if further:
        message += f", and {further:,} more rows repeat a time"
    message += (
        ". Correct or remove the repeats. With several prompts a day, give the prompt as time= and "
        "the day as breaks=."
    )
    if len(data.clusters) > 1:
        message += " Days inside persons need labels of their own."
    return message if level else f"{message} For several persons, name them in cluster=."


def _on_grid(series: Positions, times: Times) -> tuple[Positions, NDArray[np.bool_]]:
    """Return each row's occasion, and a mask of the rows that had to move to a later one.

    `times` are in steps. A series' grid is offset by the circular mean of their fractional parts.
    """
    order = np.lexsort([times, series])
    series, times = series[order], times[order]
    first = np.searchsorted(series, series)
    elapsed = times - times[first]
    sines, cosines = (np.bincount(series, f(2 * np.pi * elapsed)) for f in (np.sin, np.cos))
    nearest = np.rint(elapsed - (np.arctan2(sines, cosines) / (2 * np.pi))[series])
    # Each row is at least one occasion after the row before it.
    rank = np.arange(len(series)) - first
    taken = pd.Series(nearest - rank).groupby(series).cummax().to_numpy() + rank
    steps, moved = np.empty(len(order), dtype=np.int64), np.empty(len(order), dtype=bool)
    steps[order], moved[order] = taken - taken[first], taken != nearest
    return steps, moved
