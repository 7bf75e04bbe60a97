"""Fill numba's cache before the tests start, so that their workers do not each compile it all.

python -m tests.compile_kernels
"""

import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor

QUIET = {"progressbar": False}


def use_kernels(engine):
    """Fit a tiny model of this engine, and ask of it what reaches its other kernels."""
    import pymlfa as mlfa
    from tests.factories import FACTORIES
    from tests.fitting import rough_fit
    from tests.graphs import compiled, log_density
    from tests.survey import survey

    warnings.simplefilter("ignore")
    if engine == "mixed_response":
        data = survey()
        # Answers that are nearly all alike have a step of their own.
        model = mlfa.mixed_response(data.assign(rare=data["score"] > 75), cluster="school")
    else:
        model = FACTORIES[engine].build(FACTORIES[engine].data(12))
    fit = rough_fit(model, draws=100, tune=20)
    mlfa.fit_indices(fit, draws=2, **QUIET)
    mlfa.impute(fit, 1, **QUIET)
    if engine != "mixed_response":
        compiled(model, log_density(model))(model.initial_point())


if __name__ == "__main__":
    os.environ["PYTENSOR_FLAGS"] = "mode=FAST_COMPILE,cxx="
    # The slowest comes first. On two cores the other three take about as long together.
    engines = ["poisson_cfa", "sem", "mixed_response", "measurement_error"]
    workers = min(len(engines), os.cpu_count() or 1)
    print("Compiling the kernels, which takes a few minutes once.", flush=True)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(use_kernels, engines))
