"""Convert the dates and times that SPSS and Stata store as numbers with a display format.

SPSS counts seconds since 14 October 1582. Stata counts from the start of 1960, in the unit that the
format's first letters name. The rest of a format only says how the value is displayed.
"""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

_DAY = 86_400
_SPSS_EPOCH = np.datetime64("1582-10-14", "s")
_STATA_EPOCH = np.datetime64("1960-01-01", "s")
# The range of Python's dates and of Stata's.
_EARLIEST, _LATEST = np.datetime64("0001-01-01", "s"), np.datetime64("9999-12-31T23:59:59", "s")
# In seconds. It is within the 292 years that pandas can hold in nanoseconds.
_LONGEST_DURATION = 200 * 365 * _DAY
# A leap second came just before each of these months. Stata's %tC counts them, and %tc does not.
_AFTER_LEAP_SECONDS = """
    1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 1983-07
    1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 2006-01 2009-01
    2012-07 2015-07 2017-01
"""
_STATA_PERIODS_IN_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}
_STATA_CLOCK_ONLY = re.compile(r"(?:[Hh]{2}|[Mm]M|mm|SS|ss|\.s+|[AaPp]\.?[Mm]\.?|[:._ ])+")

type Kind = Literal["date", "datetime", "clock", "duration"]

_SPSS_KINDS: dict[str, Kind] = {
    **dict.fromkeys(["DATE", "ADATE", "EDATE", "JDATE", "SDATE", "QYR", "MOYR", "WKYR"], "date"),
    **dict.fromkeys(["DATETIME", "YMDHMS"], "datetime"),
    **dict.fromkeys(["DTIME", "MTIME"], "duration"),
    "TIME": "clock",
}


@dataclass(frozen=True)
class TimeFormat:
    """What a column's numbers mean, according to its display format."""

    kind: Kind
    """A "clock" is a time of day or a duration. Only the values can tell which."""
    stata_unit: str | None = None
    """The letter after %t in Stata's format, or None for SPSS."""

    def convert(self, stored: pd.Series) -> tuple[pd.Series, pd.Series]:
        """Return the dates or times, and a mask of the values that are too large to be any."""
        seconds, kind = self._seconds(stored), self.kind
        if kind == "clock" and self.stata_unit and (seconds.abs() > 366 * _DAY).any():
            # Stata may show only the clock of a full date and time.
            kind = "datetime"
        if kind in ("clock", "duration"):
            impossible = seconds.abs() > _LONGEST_DURATION
            elapsed = _as_timedelta(seconds.mask(impossible))
            if kind == "clock" and seconds.dropna().between(0, _DAY, inclusive="left").all():
                # Arrow, in which a fit keeps its data, cannot hold NaT among times.
                return (elapsed + _STATA_EPOCH).dt.time.where(elapsed.notna(), None), impossible
            return elapsed, impossible
        epoch = _STATA_EPOCH if self.stata_unit else _SPSS_EPOCH
        earliest, latest = ((limit - epoch).astype(np.int64) for limit in (_EARLIEST, _LATEST))
        impossible = (seconds < earliest) | (seconds > latest)
        moments = _as_timedelta(seconds.mask(impossible)) + epoch
        return (moments.dt.floor("D").dt.as_unit("s") if kind == "date" else moments), impossible

    def _seconds(self, stored: pd.Series) -> pd.Series:
        """Return seconds since the program's epoch. A period longer than a day gives its start."""
        if self.stata_unit is None:
            return stored
        if self.stata_unit == "d":
            return stored * _DAY
        if self.stata_unit == "c":
            return stored / 1000
        if self.stata_unit == "C":
            return _without_leap_seconds(stored / 1000)
        periods = _STATA_PERIODS_IN_YEAR[self.stata_unit]
        # Clipped so that it fits an integer, to a year that is still out of range.
        whole = np.floor(stored.fillna(0).clip(-1e6, 1e6)).to_numpy(np.int64)
        years, period = np.divmod(whole, periods)
        # Stata's weeks start anew on each 1 January, and the last is a day or two longer.
        months, days = (0, 7 * period) if self.stata_unit == "w" else (period * 12 // periods, 0)
        starts = np.datetime64("1960-01") + (12 * years + months).astype("timedelta64[M]")
        seconds = (starts - _STATA_EPOCH).astype(np.float64) + days * _DAY
        return pd.Series(seconds, stored.index).mask(stored.isna())


def time_format(display: str | None) -> TimeFormat | None:
    """Parse a format such as ADATE10 or %tdnn/dd/CCYY. Return None for ordinary numbers.

    Those include Stata's years, and SPSS's numbers of a weekday or a month.
    """
    if stata := re.fullmatch(r"%-?(?:t([cCdwmqh])|d)(.*)", display or ""):
        unit = stata[1] or "d"
        if unit not in "cC":
            return TimeFormat("date", unit)
        return TimeFormat("clock" if _STATA_CLOCK_ONLY.fullmatch(stata[2]) else "datetime", unit)
    kind = _SPSS_KINDS.get((display or "").rstrip("0123456789."))
    return TimeFormat(kind) if kind else None


def _as_timedelta(seconds: pd.Series) -> pd.Series:
    """Convert seconds to durations in microseconds, splitting off whole seconds for precision."""
    fraction, whole = np.modf(seconds.fillna(0).to_numpy(np.float64))
    microseconds = whole.astype(np.int64) * 10**6 + np.round(fraction * 1e6).astype(np.int64)
    return pd.Series(microseconds.astype("timedelta64[us]"), seconds.index).mask(seconds.isna())


def _without_leap_seconds(seconds: pd.Series) -> pd.Series:
    months = np.array(_AFTER_LEAP_SECONDS.split(), dtype="datetime64[M]")
    leap_seconds = (months - _STATA_EPOCH).astype(np.int64) + np.arange(len(months))
    return seconds - np.searchsorted(leap_seconds, seconds, side="right")
