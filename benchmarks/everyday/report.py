"""Write the results as the Markdown table of docs/benchmarks.md."""

import os
import platform
from dataclasses import dataclass
from importlib.metadata import version

import pandas as pd

from benchmarks.everyday.jobs import Job
from benchmarks.everyday.peer_timing import PeerTiming
from benchmarks.everyday.timing import Timing

_COLUMNS = [
    "Job",
    "Seconds",
    "Bulk ESS",
    "Tail ESS",
    "R-hat",
    "Reportable",
    "ESS/s",
    "Peer",
    "Peer's seconds",
    "Ratio",
    "Without tests",
    "Ratio to that",
    "Median gap",
    "Largest gap",
]


@dataclass(frozen=True)
class Result:
    job: Job
    timing: Timing
    peer_timing: PeerTiming | None
    usual_seconds: float = float("nan")
    """The peer's time with its default options."""

    def gaps(self) -> pd.Series:
        """Measure how far each of the peer's estimates is from our mean, in posterior sds.

        A name that pymlfa lacks raises KeyError, so no estimate escapes the comparison.
        """
        assert self.peer_timing is not None
        ours = self.timing.estimates.loc[self.peer_timing.estimates.index]
        return (self.peer_timing.estimates - ours["mean"]).abs() / ours["sd"]


def markdown_table(results: list[Result]) -> str:
    header = [_markdown_row(_COLUMNS), "|---" * len(_COLUMNS) + "|"]
    return "\n".join(header + [_markdown_row(_cells(result)) for result in results])


def describe_platform(results: list[Result]) -> str:
    """Name the machine, and the version of every program that ran."""
    software = [f"Python {platform.python_version()}"]
    software += [f"{name} {version(name)}" for name in ("pymc", "nutpie", "numba")]
    software += [x for result in results if result.peer_timing for x in result.peer_timing.software]
    machine = f"{platform.system()} on {platform.machine()} with {os.cpu_count()} cores"
    return f"{machine}; {', '.join(dict.fromkeys(software))}."


def _cells(result: Result) -> list[str]:
    timing, peer, peer_timing = result.timing, result.job.peer, result.peer_timing
    cells = [
        f"`{result.job.name}`",
        _two_digits(timing.seconds),
        f"{timing.bulk_ess:,.0f}",
        f"{timing.tail_ess:,.0f}",
        f"{timing.r_hat:.3f}",
        "yes" if timing.reportable else "no",
        _two_digits(timing.bulk_ess / timing.seconds),
        f"{peer.package} {peer.method}" if peer else "none",
    ]
    if peer_timing:
        gaps = result.gaps()
        cells += [
            _two_digits(result.usual_seconds),
            _two_digits(timing.seconds / result.usual_seconds),
            _two_digits(peer_timing.seconds),
            _two_digits(timing.seconds / peer_timing.seconds),
            f"{gaps.median(skipna=False):.2f}",
            f"{gaps.max(skipna=False):.2f}",
        ]
    elif peer:
        cells.append("not run")
    return cells + [""] * (len(_COLUMNS) - len(cells))


def _two_digits(value: float) -> str:
    """Round to two significant digits, but keep all those before the point."""
    return f"{value:,.0f}" if value >= 9.95 else f"{value:#.2g}"


def _markdown_row(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"
