"""Time a job's peer in R, and bring back its estimates."""

import os
import signal
import statistics
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from benchmarks.everyday.jobs import Job, Peer
from benchmarks.everyday.timing import CORES, MOST_REPEATS, REPEAT_SECONDS

_FOLDER = Path(__file__).parent
# Several times what the slowest peer needs. An optimiser that does not converge takes far longer.
_TIME_LIMIT = 180


class PeerError(Exception):
    """R stopped with an error, or ran out of time."""


@dataclass(frozen=True)
class PeerTiming:
    seconds: float
    # Indexed by the names of pymlfa's `summary`.
    estimates: pd.Series
    software: list[str]
    warnings: list[str]


def time_peer(job: Job, peer: Peer, data: pd.DataFrame, smoke: bool, usual: bool) -> PeerTiming:
    """Run time_peer.R in a temporary folder. It documents the files that pass between the two.

    With `usual`, lavaan also computes its test statistics, as it does by default.
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        data.to_csv(folder / "data.csv", index=False)
        settings = [job.name, peer.package, CORES, 1 if smoke else MOST_REPEATS, REPEAT_SECONDS]
        _run_r([_FOLDER / "time_peer.R", _FOLDER / "peers.R", *settings, usual], folder)
        seconds, software, warnings = (
            (folder / f"{output}.txt").read_text().splitlines()
            for output in ("seconds", "software", "warnings")
        )
        estimates = pd.read_csv(folder / "estimates.csv", index_col="name")["estimate"]
    return PeerTiming(statistics.median(map(float, seconds)), estimates, software, warnings)


def _run_r(arguments: list[object], folder: Path) -> None:
    """Run Rscript in its own process group, so that stopping it stops its forked workers too."""
    with subprocess.Popen(
        ["Rscript", *map(str, arguments)],
        cwd=folder,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            _, errors = process.communicate(timeout=_TIME_LIMIT)
        except subprocess.TimeoutExpired:
            raise PeerError(f"it had not finished after {_TIME_LIMIT} s") from None
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
    if process.returncode:
        raise PeerError(" ".join(errors.split()))
