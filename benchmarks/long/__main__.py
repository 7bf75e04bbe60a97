"""Run the long benchmarks: all, or those named, as in `make bench-long ONLY="cfa rows"`."""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable

import pandas as pd

from benchmarks.reference_data import r_has, why_absent


def measure(job: str, repeats: int = 3) -> pd.Series:
    """Return the median of each measure over fresh processes, each with another seed."""
    runs = []
    for seed in range(repeats):
        print(f"  {job} ({seed + 1} of {repeats})", file=sys.stderr, flush=True)
        command = [sys.executable, "-m", "benchmarks.long.jobs", job, str(seed)]
        printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        runs.append(json.loads(printed.splitlines()[-1]))
    table = pd.DataFrame(runs)
    if "min ESS" in table:
        table["ESS/s"] = table["min ESS"] / table["seconds"]
        table["ESS/s sampling"] = table["min ESS"] / table["sampling"]
    return table.median().rename(job)


def show(title: str, rows: list[pd.Series], *findings: str) -> None:
    table = pd.DataFrame(rows).to_string(
        na_rep="", float_format=lambda x: f"{x:.{3 if x < 10 else 0}f}"
    )
    print(f"\n{title}\n{table}", *findings, "", sep="\n", flush=True)


def against(ours: pd.Series, peer: pd.Series, target: int) -> str:
    """Say how many times the peer's ESS per second pymlfa reaches, beside the target."""
    whole, sampling = (ours[x] / peer[x] for x in ("ESS/s", "ESS/s sampling"))
    return f"{whole:,.0f} times {peer.name} (target {target}); sampling alone {sampling:,.0f} times"


def add_r_peer(
    rows: list[pd.Series], findings: list[str], job: str, package: str, target: int
) -> None:
    """Time a peer in R if it is installed, and compare it with the first row, which is pymlfa's."""
    if r_has(package):
        rows.append(measure(job, 1))
        findings.append(against(rows[0], rows[-1], target))
    else:
        program = job.split()[-1]
        findings.append(
            f"{program} is skipped: it needs R with {package} (Debian: r-cran-{package})."
        )


def cfa() -> None:
    cold = measure("cfa PyMC warm-up", 1)
    ours, peer = measure("cfa pymlfa"), measure("cfa PyMC")
    compiling = f"PyMC's first compilation took {cold['to first draw']:.0f} s"
    show("Holzinger-Swineford CFA", [ours, peer], against(ours, peer, 20), compiling)


def model_a() -> None:
    if reason := why_absent("science_hungary"):
        print(f"\nModel A is skipped: {reason}.")
        return
    measure("model A PyMC warm-up", 1)
    rows = [measure("model A pymlfa"), measure("model A PyMC")]
    findings = [against(rows[0], rows[1], 40)]
    add_r_peer(rows, findings, "model A JAGS", "rjags", 500)
    show("Goldstein and Browne's model A", rows, *findings)


@functools.cache
def first_discrete_fit() -> None:
    cold = measure("500 ordinal rows", 1)
    show("The first discrete model, which compiles its own kernels", [cold])


def beside_pymc(
    name: str, target: int, peer_repeats: int, repeats: int = 3
) -> tuple[list[pd.Series], list[str]]:
    first_discrete_fit()
    measure(f"{name} PyMC warm-up", 1)
    ours, peer = measure(f"{name} pymlfa", repeats), measure(f"{name} PyMC", peer_repeats)
    return [ours, peer], [against(ours, peer, target)]


def counts() -> None:
    if reason := why_absent("poisson_cfa_simulated"):
        print(f"\nThe count CFA is skipped: {reason}.")
        return
    rows, findings = beside_pymc("counts", 3, peer_repeats=3)
    add_r_peer(rows, findings, "counts Stan", "rstan", 15)
    show("Count CFA", rows, *findings)


def ordinal() -> None:
    rows, findings = beside_pymc("ordinal", 10, peer_repeats=1)
    show("Two ordinal levels: 100 clusters of 50, 10 items", rows, *findings)


def crossed() -> None:
    rows, findings = beside_pymc("crossed", 10, peer_repeats=1)
    show("Crossed factor analysis with M = 50", rows, *findings)


def countries() -> None:
    rows, findings = beside_pymc("countries", 20, peer_repeats=1, repeats=1)
    show("Random-loading IRT: 9,796 pupils in 40 countries, 8 items", rows, *findings)


def moods() -> None:
    rows, findings = beside_pymc("moods", 30, peer_repeats=1, repeats=1)
    rows.append(measure("ten times the occasions", 1))
    ratio = rows[-1]["sampling"] / rows[0]["sampling"]
    findings.append(f"ten times the occasions take {ratio:.2f} times as long to sample")
    show("IDFA: 84 persons, 76 to 186 occasions, 21 items", rows, *findings)


def surveys() -> None:
    first_discrete_fit()
    for name in ("iccs2016", "affect_wright2017"):
        if reason := why_absent(name):
            print(f"\n{name} is skipped: {reason}.")
            continue
        ours = measure(name, 1)
        show("Random loadings on real data", [ours], f"{ours['peak MB']:.0f} MB (target 2,000)")


@functools.cache
def first_mixed_fit() -> None:
    cold = measure("1,000 mixed rows", 1)
    show("The first mixed-response model, which compiles its own kernels", [cold])


def mixed() -> None:
    if reason := why_absent("jsp_missing"):
        print(f"\nThe comparison with jomo is skipped: {reason}.")
        return
    first_mixed_fit()
    rows, findings = [measure("jsp pymlfa")], []
    add_r_peer(rows, findings, "jsp jomo", "jomo", 30)
    show("Junior School Project: five mixed responses", rows, *findings)


def imputation() -> None:
    first_mixed_fit()
    few, many = measure("20,000 mixed rows", 1), measure("200,000 mixed rows", 1)
    ratio = many["seconds"] / few["seconds"]
    finding = f"{ratio:.1f} times as long (target 12), in {many['peak MB']:.0f} MB (target 4,000)"
    show("20 imputations of 14 mixed variables", [few, many], finding)


@functools.cache
def first_measurement_fit() -> None:
    cold = measure("1,000 pretests", 1)
    show("The first measurement-error model, which compiles its own kernels", [cold])


def pretests() -> None:
    first_measurement_fit()
    measure("pretests PyMC warm-up", 1)
    rows = [measure("pretests pymlfa"), measure("pretests PyMC", 1)]
    findings = [against(rows[0], rows[1], 10)]
    add_r_peer(rows, findings, "pretests JAGS", "rjags", 20)
    show("Measurement error and misclassification: 4,625 pupils in 248 classes", rows, *findings)


def show_ratio(title: str, base: str, others: list[str], target: int) -> None:
    """Time some jobs, and say how many times as long as the `base` each other one takes."""
    rows = [measure(job) for job in (base, *others)]
    ratios = (f"{x.name}: {x['seconds'] / rows[0]['seconds']:.1f} times as long" for x in rows[1:])
    show(f"{title}, until an ESS of 400", rows, *ratios, f"(target {target})")


def proportion() -> None:
    first_discrete_fit()
    first_measurement_fit()
    larger = ["ten times the classes", "ten times the class size"]
    show_ratio("Measurement error", "248 classes", larger, 11)
    show_ratio("Two-level ordinal items", "50 ordinal clusters", ["500 ordinal clusters"], 11)
    show_ratio("Fifty clusters of 30 rows", "30 complete items", ["30 items, 5% missing"], 4)


def questionnaire() -> None:
    rows = [measure("five ordinal factors", 1).rename("compiling data augmentation")]
    rows += [measure("five ordinal factors"), measure("small-variance priors")]
    show("600 rows of bfi, until an ESS of 400", rows, "(target 180 s)")
    measure("checks of 600 ordinal rows", 1)
    show("Seconds for a fit and its checks", [measure("checks of 600 ordinal rows", 1)])


def reading() -> None:
    show("CSV files", [measure("reading decimals"), measure("reading digits")], "(target 1 s)")


def ordinal_rows() -> None:
    first_discrete_fit()
    many = measure("100,000 ordinal rows", 1)
    show("One factor of 20 ordinal items", [many], f"{many['peak MB']:.0f} MB (target 2,000)")


def rows() -> None:
    few, many = measure("1,000 rows"), measure("1,000,000 rows")
    ratio = (many["seconds"] - many["factory"]) / (few["seconds"] - few["factory"])
    whole = many["seconds"] / few["seconds"]
    finding = f"sample() takes {ratio:.2f} times as long (target 2); with the factory {whole:.2f}"
    show("Complete rows in one level", [few, many], finding)


def clusters() -> None:
    few, many = measure("500 clusters", 1), measure("5,000 clusters", 1)
    ratio = many["seconds"] / few["seconds"]
    finding = f"{ratio:.1f} times as long (target 12), in {many['peak MB']:.0f} MB (target 2,000)"
    show("Clusters of 20 with 10 items, 5% missing", [few, many], finding)


def checks() -> None:
    results = [measure("checks of 1,000 rows", 1).rename("1,000 rows, compiling the checks")]
    results += [measure("checks of 1,000 rows", 1), measure("checks of 50,000 rows", 1)]
    finding = why_absent("science_hungary")
    if finding is None:
        results.append(measure("checks of model A"))
        ratio = results[-1]["fit_indices"] / results[-1]["fit"]
        finding = f"fit_indices takes {ratio:.2f} of the time of model A's fit (target 1)"
    show("Seconds for a fit and its checks", results, finding)


def workers() -> None:
    one, two = measure("one worker", 1), measure("two workers", 1)
    finding = f"two are {one['seconds'] / two['seconds']:.2f} times as fast (target 1.7)"
    show("A simulation study of 100 replications", [one, two], finding)


BENCHMARKS: dict[str, Callable[[], None]] = {
    f.__name__: f
    for f in (
        cfa,
        model_a,
        counts,
        ordinal,
        crossed,
        countries,
        moods,
        surveys,
        mixed,
        imputation,
        pretests,
        proportion,
        questionnaire,
        reading,
        ordinal_rows,
        rows,
        clusters,
        checks,
        workers,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.long", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    names = parser.parse_args().names
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"There is no benchmark {sorted(unknown)}. Choose from {list(BENCHMARKS)}.")
    with tempfile.TemporaryDirectory() as caches:
        os.environ["NUMBA_CACHE_DIR"] = os.path.join(caches, "numba")
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={os.path.join(caches, 'pytensor')}"
        cold = measure("1,000 rows", 1).rename("1,000 rows, empty caches")
        warm = measure("cfa pymlfa").rename("then another model on other data")
        first, later = cold["seconds"], warm["to first draw"]
        finding = (
            f"first fit {first:.1f} s (target 15); then sampling after {later:.2f} s (target 2)"
        )
        show("Starting", [cold, warm], finding)
        for name in names or BENCHMARKS:
            BENCHMARKS[name]()


if __name__ == "__main__":
    main()
