"""One timed fit. Each runs in a process of its own: python -m benchmarks.jobs JOB [SEED]."""

import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
from numba.core import event
from pymc.sampling import mcmc

import pymlfa as mlfa
from benchmarks import by_hand
from benchmarks.mixed_data import mixed_survey
from benchmarks.reference_data import COUNT_FACTORS, FOLDER, SCIENCE_ITEMS
from pymlfa.results.mixing import mixing

CHAINS, CORES = 4, 2
VERBS = ["fit_indices", "factor_scores", "ppc"]
THREE_FACTORS = "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; speed =~ x7 + x8 + x9"

# Importing is no part of anyone's time, and pymlfa puts it off until a name is used.
for name in mlfa.__all__:
    getattr(mlfa, name)

type Measures = dict[str, float]


def science() -> pd.DataFrame:
    return pd.read_csv(FOLDER / "science_hungary.csv")


def model_a(data: pd.DataFrame) -> pm.Model:
    return mlfa.multilevel_factor(
        data,
        cluster="school",
        within={"life": SCIENCE_ITEMS[:4], "physical": SCIENCE_ITEMS[4:]},
        between={"science": SCIENCE_ITEMS},
        covariates=["girl"],
    )


def three_factors(data: pd.DataFrame) -> pm.Model:
    return mlfa.cfa(THREE_FACTORS, data, std_lv=True)


def ten_items(data: pd.DataFrame) -> pm.Model:
    items = [f"y{k}" for k in range(1, 11)]
    within = {"a": items[:5], "b": items[5:]}
    if "school" in data:
        return mlfa.multilevel_factor(data, cluster="school", within=within, between={"g": items})
    return mlfa.cfa([f"{name} =~ {' + '.join(own)}" for name, own in within.items()], data)


def rows(count: int) -> pd.DataFrame:
    return mlfa.datasets.simulate_two_level(count, 1, 10, random_seed=0).drop(columns="school")


def clusters(count: int) -> pd.DataFrame:
    return mlfa.datasets.simulate_two_level(count, 20, 10, missing=0.05, random_seed=0)


def counts() -> pd.DataFrame:
    return pd.read_csv(FOLDER / "poisson_cfa_simulated.csv")


def count_cfa(data: pd.DataFrame) -> pm.Model:
    return mlfa.poisson_cfa(data, factors=COUNT_FACTORS, hierarchical=True)


def answers(schools: int = 100, size: int = 50, items: int = 10) -> pd.DataFrame:
    return mlfa.datasets.simulate_ordinal(schools, size, items, random_seed=0)


def ratings(size: int = 50) -> pd.DataFrame:
    return mlfa.datasets.simulate_crossed(size, random_seed=0)


def factor_at_each_level(data: pd.DataFrame) -> pm.Model:
    labels = [name for name in data if not name[-1].isdigit()]
    factor = {"f": [name for name in data if name not in labels]}
    return mlfa.multilevel_factor(data, cluster=labels, within=factor, between=factor)


def one_factor(data: pd.DataFrame) -> pm.Model:
    return mlfa.cfa("f =~ " + " + ".join(data.columns[1:]), data)


def countries(pupils: int = 9796) -> pd.DataFrame:
    return mlfa.datasets.simulate_countries(pupils, random_seed=0)


def items_by_country(data: pd.DataFrame) -> pm.Model:
    return mlfa.random_loading_irt(
        data, items=data.filter(regex="^(?!country|female)").columns, cluster="country"
    )


def moods(times: int = 1, persons: int = 84) -> pd.DataFrame:
    return mlfa.datasets.simulate_moods(persons, (76 * times, 186 * times), random_seed=0)


def mood_factor(data: pd.DataFrame) -> pm.Model:
    return mlfa.idfa(data, items=data.columns[2:], person="person", covariates="borderline")


def affect_factor(data: pd.DataFrame) -> pm.Model:
    return mlfa.idfa(data, items=data.loc[:, "Afraid":"Lonely"].columns, person="person")


def junior_schools(data: pd.DataFrame) -> pm.Model:
    responses = ["english", "ravens", "fluent", "behaviour", "sex"]
    return mlfa.mixed_response(
        data, responses=responses, cluster="school", family={"fluent": "nominal"}
    )


def pretests(pupils: int = 4625, classes: int = 248) -> pd.DataFrame:
    return mlfa.datasets.simulate_pretests(pupils, classes, random_seed=0)


def class_size_study(data: pd.DataFrame) -> pm.Model:
    return mlfa.measurement_error(
        "posttest ~ class_size + maths + literacy + free_meals + (1 | classroom)",
        data,
        reliability={"maths": 0.9, "literacy": 0.9},
        misclassification={"free_meals": [[0.98, 0.02], [0.6, 0.4]]},
    )


class Clock:
    """Times from its creation, and notes when the chains are first asked to start."""

    def __init__(self) -> None:
        self.started, self.first_draw = time.perf_counter(), 0.0
        nutpie.sample, mcmc.init_traces = map(self.noting, (nutpie.sample, mcmc.init_traces))

    def noting(self, start: Callable) -> Callable:
        def noted(*args: object, **kwargs: object) -> object:
            self.first_draw = self.first_draw or self.elapsed()
            return start(*args, **kwargs)

        return noted

    def elapsed(self) -> float:
        return time.perf_counter() - self.started


def quality(draws: np.ndarray) -> Measures:
    ess, r_hat = mixing(draws)
    return {"min ESS": float(np.nanmin(ess)), "max R-hat": float(np.nanmax(r_hat))}


def from_trace(trace: object, names: list[str], clock: Clock, seconds: float) -> Measures:
    posterior = trace["posterior"]
    shape = (posterior.sizes["chain"], posterior.sizes["draw"], -1)
    draws = np.concatenate([posterior[name].values.reshape(shape) for name in names], axis=-1)
    return {
        "seconds": seconds,
        "to first draw": clock.first_draw,
        "sampling": seconds - clock.first_draw,
        **quality(draws),
        "divergences": int(trace["sample_stats"].get("diverging", np.zeros(1)).sum()),
        "peak MB": peak_megabytes(),
    }


def peak_megabytes(who: int = resource.RUSAGE_SELF) -> float:
    units = 1024**2 if sys.platform == "darwin" else 1024
    return resource.getrusage(who).ru_maxrss / units


def ours(build: Callable[[pd.DataFrame], pm.Model], data: pd.DataFrame, seed: int) -> Measures:
    clock = Clock()
    model = build(data)
    built = clock.elapsed()
    fit = mlfa.sample(model, chains=CHAINS, cores=CORES, random_seed=seed, progressbar=False)
    seconds = clock.elapsed()
    names = [variable.name for variable in model.deterministics]
    return from_trace(fit, names, clock, seconds) | {"factory": built}


def checked(
    build: Callable[[pd.DataFrame], pm.Model], data: pd.DataFrame, seed: int, verbs: list[str]
) -> Measures:
    """A fit, then the seconds that each verb takes on it."""
    clock = Clock()
    fit = mlfa.sample(build(data), chains=CHAINS, cores=CORES, random_seed=seed, progressbar=False)
    measures = {"fit": clock.elapsed()}
    for verb in verbs:
        started = clock.elapsed()
        getattr(mlfa, verb)(fit, progressbar=False)
        measures[verb] = clock.elapsed() - started
    return measures | {"peak MB": peak_megabytes()}


def imputed(rows: int, seed: int) -> Measures:
    """From the factory call until 20 completed frames have been made."""
    data, clock = mixed_survey(rows), Clock()
    model = mlfa.mixed_response(data, cluster="school")
    options = {"chains": CHAINS, "cores": CORES, "random_seed": seed, "progressbar": False}
    with warnings.catch_warnings():
        # Enough for imputing, which warns for itself, and too few for reporting the estimates.
        warnings.simplefilter("ignore", mlfa.ConvergenceWarning)
        fit = mlfa.sample(model, draws=250, tune=100, **options)
    fitted = clock.elapsed()
    assert not any(x.isna().any(axis=None) for x in mlfa.impute(fit, 20, progressbar=False))
    measures = from_trace(fit, [own.name for own in model.deterministics], clock, clock.elapsed())
    chain = peak_megabytes(resource.RUSAGE_CHILDREN)
    return measures | {
        "impute": measures["seconds"] - fitted,
        "sweeps": float(fit["sample_stats"]["sweeps"].mean()),
        "peak MB": measures["peak MB"] + CORES * chain,
    }


def studied(workers: int, seed: int, replications: int = 100) -> Measures:
    """With the workers' start, and with the first replication, which runs alone."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "compiled"
        log.touch()
        started = time.perf_counter()
        with ProcessPoolExecutor(workers, get_context("spawn"), note_compiling, (log,)) as pool:
            mlfa.simulation_study(
                lambda rng: mlfa.datasets.simulate_two_level(100, 20, 10, random_seed=rng),
                ten_items,
                truth={"a =~ y1": 0.8},
                replications=replications,
                executor=pool,
                random_seed=seed,
                progressbar=False,
            )
            seconds = time.perf_counter() - started
        return {"seconds": seconds, "functions compiled": log.stat().st_size}


def note_compiling(log: Path) -> None:
    """Add a byte to the log whenever this process compiles a function."""

    class Listener(event.Listener):
        def on_start(self, _: object) -> None:
            with log.open("a") as file:
                file.write(".")

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compile", Listener())


def hand_written(
    build: Callable, data: pd.DataFrame, seed: int, draws: int = 1000, tune: int | None = None
) -> Measures:
    clock = Clock()
    model, names = build(data)
    trace = pm.sample(
        draws,
        tune=tune,
        chains=CHAINS,
        cores=CORES,
        random_seed=seed,
        nuts_sampler="nutpie",
        var_names=names,
        compute_convergence_checks=False,
        progressbar=False,
        quiet=True,
        model=model,
    )
    return from_trace(trace, names, clock, clock.elapsed())


def in_r(script: str, data: str | pd.DataFrame, seed: int) -> Measures:
    """`data` may name a file of the reference data."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "draws.csv"
        source = FOLDER / f"{data}.csv" if isinstance(data, str) else Path(folder) / "data.csv"
        if not isinstance(data, str):
            data.to_csv(source, index=False)
        paths = [Path(__file__).with_name(script), source, output]
        command = ["Rscript", *paths, *map(str, (CHAINS, CORES, seed))]
        printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        draws = pd.read_csv(output).to_numpy()
    seconds, sampling = map(float, printed.split()[-2:])
    return {
        "seconds": seconds,
        "sampling": sampling,
        **quality(draws.reshape(CHAINS, -1, draws.shape[1])),
    }


pupils = mlfa.datasets.holzinger_swineford

JOBS: dict[str, Callable[[int], Measures]] = {
    "cfa pymlfa": lambda seed: ours(three_factors, pupils(), seed),
    "cfa PyMC": lambda seed: hand_written(by_hand.three_factors, pupils(), seed),
    "cfa PyMC warm-up": lambda seed: hand_written(by_hand.three_factors, pupils()[:200], seed, 10),
    "model A pymlfa": lambda seed: ours(model_a, science(), seed),
    "model A PyMC": lambda seed: hand_written(by_hand.model_a, science(), seed),
    "model A PyMC warm-up": lambda seed: hand_written(by_hand.model_a, science()[:500], seed, 10),
    "model A JAGS": lambda seed: in_r("model_a.R", "science_hungary", seed),
    "counts pymlfa": lambda seed: ours(count_cfa, counts(), seed),
    "counts PyMC": lambda seed: hand_written(by_hand.counts, counts(), seed),
    "counts PyMC warm-up": lambda seed: hand_written(by_hand.counts, counts()[:200], seed, 10, 10),
    "counts Stan": lambda seed: in_r("count_cfa.R", "poisson_cfa_simulated", seed),
    "ordinal pymlfa": lambda seed: ours(factor_at_each_level, answers(), seed),
    "ordinal PyMC": lambda seed: hand_written(by_hand.ordinal, answers(), seed, 500),
    "ordinal PyMC warm-up": lambda seed: hand_written(
        by_hand.ordinal, answers(20, 10), seed, 10, 10
    ),
    "crossed pymlfa": lambda seed: ours(factor_at_each_level, ratings(), seed),
    "crossed PyMC": lambda seed: hand_written(by_hand.crossed, ratings(), seed),
    "crossed PyMC warm-up": lambda seed: hand_written(by_hand.crossed, ratings(10), seed, 10, 10),
    "countries pymlfa": lambda seed: ours(items_by_country, countries(), seed),
    "countries PyMC": lambda seed: hand_written(by_hand.countries, countries(), seed, 500),
    "countries PyMC warm-up": lambda seed: hand_written(
        by_hand.countries, countries(400), seed, 10, 10
    ),
    "moods pymlfa": lambda seed: ours(mood_factor, moods(), seed),
    "moods PyMC": lambda seed: hand_written(by_hand.moods, moods(), seed),
    "moods PyMC warm-up": lambda seed: hand_written(by_hand.moods, moods(1, 4), seed, 10, 10),
    "ten times the occasions": lambda seed: ours(mood_factor, moods(10), seed),
    "iccs2016": lambda seed: ours(items_by_country, pd.read_csv(FOLDER / "iccs2016.csv"), seed),
    "affect_wright2017": lambda seed: ours(
        affect_factor, pd.read_csv(FOLDER / "affect_wright2017.csv"), seed
    ),
    "jsp pymlfa": lambda seed: ours(junior_schools, pd.read_csv(FOLDER / "jsp_missing.csv"), seed),
    "jsp jomo": lambda seed: in_r("jomo.R", "jsp_missing", seed),
    "pretests pymlfa": lambda seed: ours(class_size_study, pretests(), seed),
    "pretests PyMC": lambda seed: hand_written(by_hand.pretests, pretests(), seed),
    "pretests PyMC warm-up": lambda seed: hand_written(
        by_hand.pretests, pretests(400, 20), seed, 10, 10
    ),
    "pretests JAGS": lambda seed: in_r("pretests.R", pretests(), seed),
    "1,000 pretests": lambda seed: ours(class_size_study, pretests(1000, 50), seed),
    "ten times the classes": lambda seed: ours(class_size_study, pretests(46_250, 2480), seed),
    "ten times the class size": lambda seed: ours(class_size_study, pretests(46_250), seed),
    "1,000 mixed rows": lambda seed: imputed(1000, seed),
    "20,000 mixed rows": lambda seed: imputed(20_000, seed),
    "200,000 mixed rows": lambda seed: imputed(200_000, seed),
    "500 ordinal rows": lambda seed: ours(one_factor, answers(500, 1, 20), seed),
    "100,000 ordinal rows": lambda seed: ours(one_factor, answers(100_000, 1, 20), seed),
    "checks of model A": lambda seed: checked(model_a, science(), seed, VERBS),
    "checks of 1,000 rows": lambda seed: checked(ten_items, rows(1000), seed, VERBS),
    "checks of 50,000 rows": lambda seed: checked(ten_items, rows(50_000), seed, VERBS),
    "one worker": lambda seed: studied(1, seed),
    "two workers": lambda seed: studied(2, seed),
    "1,000 rows": lambda seed: ours(ten_items, rows(1000), seed),
    "1,000,000 rows": lambda seed: ours(ten_items, rows(1_000_000), seed),
    "500 clusters": lambda seed: ours(ten_items, clusters(500), seed),
    "5,000 clusters": lambda seed: ours(ten_items, clusters(5000), seed),
}

if __name__ == "__main__":
    print(json.dumps(JOBS[sys.argv[1]](int(sys.argv[2]) if len(sys.argv) > 2 else 0)))
