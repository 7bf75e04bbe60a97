"""The time and memory of 20 imputations of 100 mixed columns, at two numbers of rows."""

import contextlib
import multiprocessing
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pymlfa as mlfa

CORES, ROWS = 2, (5_000, 50_000)


def wide_survey(rows: int) -> pd.DataFrame:
    """Ten complete columns, and 90 that each lack 15%, of every kind, with five factors."""
    rng = np.random.default_rng(0)
    loadings = 0.7 * np.eye(5)[np.arange(100) % 5] + 0.15 * rng.normal(size=(100, 5))
    factors = rng.normal(size=(rows, 5))
    z = factors @ loadings.T + 0.7 * rng.normal(size=(rows, 100))
    kinds = [
        lambda x: x,
        lambda x: np.exp(0.6 * x),
        lambda x: 1.0 * (x > 0),
        lambda x: 1.0 * (x > 2),
        lambda x: np.digitize(x, [-1, -0.3, 0.4, 1.2]) + 1.0,
        lambda x: np.digitize(x, [-0.5, 0.5, 2.2]) + 1.0,
        lambda x: rng.poisson(np.exp(1 + 0.7 * x)).astype(float),
        lambda x: np.where(x > 0, np.exp(x), 0.0),
    ]
    columns = {f"v{k}": kinds[k % len(kinds)](z[:, k]) for k in range(96)}
    for k, categories in enumerate((3, 4, 6, 30)):
        utilities = factors @ rng.normal(0, 0.3, (5, categories)) + rng.normal(0, 0.5, categories)
        chosen = (utilities + rng.gumbel(size=utilities.shape)).argmax(axis=1)
        columns[f"n{k}"] = pd.Categorical([f"c{x}" for x in chosen])
    data = pd.DataFrame(columns)
    return data.mask((rng.random(data.shape) < 0.15) & (np.arange(100) >= 10))


def megabytes_in_use() -> float:
    """Sum the memory of this process and its children, on Linux. A shared page counts once."""
    total = 0.0
    for pid in (os.getpid(), *(child.pid for child in multiprocessing.active_children())):
        with contextlib.suppress(OSError):
            text = Path(f"/proc/{pid}/smaps_rollup").read_text()
            total += sum(int(x) for x in re.findall(r"^Pss: +(\d+)", text, re.MULTILINE)) / 1024
    return total


def measure(rows: int) -> str:
    data, memory, started = wide_survey(rows), [], time.perf_counter()
    # Not in a thread, which could hold a lock while the chains' processes are forked.
    signal.signal(signal.SIGALRM, lambda *_: memory.append(megabytes_in_use()))
    signal.setitimer(signal.ITIMER_REAL, 0.5, 0.5)
    imputations = mlfa.multiple_imputation(data, cores=CORES, random_seed=1, progressbar=False)
    assert not any(frame.isna().any(axis=None) for frame in imputations)
    signal.setitimer(signal.ITIMER_REAL, 0)
    seconds, draws = time.perf_counter() - started, imputations.fit["posterior"].sizes["draw"]
    return f"{imputations!r}: {seconds:.0f} s, {draws} draws, {max(memory):,.0f} MB"


if __name__ == "__main__":
    if sys.argv[1:]:
        print(measure(int(sys.argv[1])))
    else:
        for size in ROWS:
            subprocess.run([sys.executable, "-m", __spec__.name, str(size)], check=True)
