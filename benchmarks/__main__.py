"""Run the everyday benchmarks: all, or those named, as in `make bench ONLY="cfa growth"`."""

import argparse
import sys
import time

from benchmarks.everyday.data import MissingDataError
from benchmarks.everyday.jobs import JOBS, Job, factories_without_a_job
from benchmarks.everyday.peer_timing import PeerError, time_peer
from benchmarks.everyday.report import Result, describe_platform, markdown_table
from benchmarks.everyday.timing import CompilingError, time_pymlfa
from benchmarks.reference_data import r_has


def parse_arguments() -> tuple[list[Job], bool]:
    """Return the chosen jobs, and whether this is a smoke test."""
    jobs = {job.name: job for job in JOBS}
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="JOB", help=", ".join(jobs))
    parser.add_argument(
        "--smoke",
        action="store_true",
        help="only check that the jobs and their peers run, on subsamples and with few draws",
    )
    arguments = parser.parse_intermixed_args()
    if unknown := [name for name in arguments.names if name not in jobs]:
        parser.error(f"There is no job {', '.join(unknown)}. Choose from {', '.join(jobs)}.")
    return [jobs[name] for name in arguments.names or jobs], arguments.smoke


def run_job(job: Job, smoke: bool, failures: list[str]) -> Result:
    """Time pymlfa and then its peer. A peer's error joins `failures`, and the run goes on."""
    data = job.load_data()
    if smoke:
        data = job.small_data(data)
    timing = time_pymlfa(job, data, smoke)
    log(job, f"pymlfa took {timing.seconds:.2f} s")
    if not smoke:
        for message in timing.convergence_warnings:
            log(job, f"pymlfa warned: {message}")
    if job.peer is None:
        return Result(job, timing, None)
    package = job.peer.package
    if not r_has(package):
        log(job, f"the peer is skipped: it needs Rscript on the PATH, with the package {package}")
        return Result(job, timing, None)
    try:
        peer_timing = usual = time_peer(job, job.peer, data, smoke, usual=False)
        if package == "lavaan":
            usual = time_peer(job, job.peer, data, smoke, usual=True)
    except PeerError as error:
        failures.append(f"{job.name}: {package} failed: {error}")
        return Result(job, timing, None)
    for message in peer_timing.warnings:
        log(job, f"{package} warned: {message}")
    result = Result(job, timing, peer_timing, usual.seconds)
    gaps = result.gaps()
    largest = f"the largest of {len(gaps)} gaps is {gaps.max():.2f} sd, for {gaps.idxmax()}"
    log(job, f"{package} took {peer_timing.seconds:.2f} s; {largest}")
    return result


def log(job: Job, message: str) -> None:
    """Report progress on standard error, which leaves standard output to the table."""
    print(f"{job.name}: {message}", file=sys.stderr, flush=True)


def main() -> None:
    jobs, smoke = parse_arguments()
    started = time.perf_counter()
    failures = [f"The factory {name} has no job." for name in factories_without_a_job()]
    results = []
    for job in jobs:
        try:
            results.append(run_job(job, smoke, failures))
        except MissingDataError as error:
            log(job, f"the job is skipped: {error}")
        except CompilingError as error:
            failures.append(str(error))
    minutes = (time.perf_counter() - started) / 60
    print(f"\n{markdown_table(results)}\n\n{describe_platform(results)}")
    print(f"The run took {minutes:.1f} minutes.")
    if smoke:
        print("It was a smoke test, so its figures measure nothing.")
    if failures:
        sys.exit("\n".join(failures))


if __name__ == "__main__":
    main()
