"""The wait for a dynamic model with eight random effects, by its numbers of persons and days."""

import time

import numpy as np

import pymlfa as mlfa

MODEL = """
level: 1
    stress ~ rv("a")*lag(stress)
    mood ~ rv("b")*lag(mood) + rv("c")*lag(stress) + rv("d")*stress
    stress ~~ rv("v")*stress; mood ~~ rv("w")*mood
level: 2
    stress ~~ mood
"""
TRUTH = {f"{x} ~1 @person": 0.2 for x in "abcd"} | {f"{x} ~~ {x} @person": 0.02 for x in "abcd"}
TRUTH |= {f"{x} ~~ {x} @person": 0.5 for x in "vw"} | {f"{x} ~1 @person": 0.0 for x in "vw"}
TRUTH |= {"stress ~~ mood @person": 0.0}
SIZES = (100, 50, 0.0), (400, 50, 0.0), (100, 200, 0.0), (100, 50, 0.1), (100, 200, 0.1)
"""Persons, days, and the share of days that are missed."""


def seconds(persons: int, days: int, missed: float, **options: int) -> float:
    design = {"cluster": {"person": persons}, "cluster_size": days, "time": "day"}
    diary = mlfa.simulate(MODEL, values=TRUTH, random_seed=1, **design)
    diary, started = (
        diary[np.random.default_rng(1).random(len(diary)) >= missed],
        time.perf_counter(),
    )
    model = mlfa.sem(MODEL, diary, cluster="person", time="day")
    mlfa.sample(model, cores=2, random_seed=1, progressbar=False, **options)
    return time.perf_counter() - started


if __name__ == "__main__":
    seconds(20, 20, 0.1, ess=50)  # Loads the kernels.
    for size in SIZES:
        print(*size, f"{seconds(*size, ess=400):.1f} s", flush=True)
