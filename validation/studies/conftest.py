"""Fixtures that run the simulation studies in a pool of processes, with checkpoints."""

import hashlib
import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest

import pymlfa as mlfa

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="session")
def executor():
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture
def running(executor, request):
    """The arguments of a resumable study. A change to the package starts every study afresh."""
    source = b"".join(
        path.read_bytes() for path in sorted(Path(mlfa.__file__).parent.rglob("*.py"))
    )
    folder = ROOT / ".studies" / hashlib.sha256(source).hexdigest()[:12]
    folder.mkdir(parents=True, exist_ok=True)
    checkpoint = folder / (re.sub(r"\W+", "_", request.node.name).strip("_") + ".jsonl")
    return {"executor": executor, "checkpoint": checkpoint, "random_seed": 0, "progressbar": False}
