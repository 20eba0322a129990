"""The samplers that are built for few evaluations, with all the time that they need."""

import importlib.util
import time

import numpy as np

from benchmarks import peers
from benchmarks.comparison import summarise
from benchmarks.harness import in_process, peak_megabytes, print_table, rounded
from example_models.problems import PROBLEMS

NAMES = ("two_modes_2", "ten_modes", "funnel", "two_modes_10", "eggbox")
SAMPLERS = {
    "pymc_aims": peers.aims,
    "nautilus": peers.nautilus,
    "dynesty": peers.dynesty,
    "pocomc": peers.pocomc,
}
REPEATS = 5
ENOUGH = 30.0  # seconds, after which no further run begins. One that has begun is finished.
COLUMNS = ("runs", "evaluations", "call, s", "log Z rmse", "reported", "true ESS")


def repeated(sampler: str, problem: str, repeats: int):
    """The seconds are of processor time."""
    case = PROBLEMS[problem]()
    importlib.import_module(sampler)
    peers.aims(case, repeats)  # loads the modules that all of them use
    seconds = []
    while len(seconds) < repeats and np.sum(seconds) < ENOUGH:
        start = time.process_time()
        run = SAMPLERS[sampler](case, len(seconds))
        seconds.append(time.process_time() - start)
        yield run, seconds[-1], peak_megabytes()


def _row(problem: str, sampler: str, repeats: int) -> tuple:
    figures = summarise(PROBLEMS[problem](), in_process(repeated, sampler, problem, repeats))
    label = f"`{problem}`" * (sampler == "pymc_aims")
    return label, sampler, *(rounded(figures[each]) for each in COLUMNS)


def main(quick: bool) -> None:
    samplers = [name for name in SAMPLERS if importlib.util.find_spec(name)]
    names, repeats = (NAMES[:1], 1) if quick else (NAMES, REPEATS)
    rows = (_row(problem, sampler, repeats) for problem in names for sampler in samplers)
    print_table(("problem", "sampler", *COLUMNS), rows)
