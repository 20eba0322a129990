"""Compare pymc_aims with nautilus, dynesty and pocoMC, with no limit on the time of a run."""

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
# No further run begins after this many seconds. A run that has begun is always finished.
LAST_START_SECONDS = 30.0
COLUMNS = ("runs", "evaluations", "call, s", "log Z rmse", "reported", "true ESS")


def repeat_runs(sampler: str, problem: str, repeats: int):
    """Yield each seeded run, with its processor seconds and the peak memory."""
    case = PROBLEMS[problem]()
    importlib.import_module(sampler)
    peers.aims(case, repeats)  # This untimed run loads the modules that every sampler uses.
    seconds = []
    while len(seconds) < repeats and np.sum(seconds) < LAST_START_SECONDS:
        start = time.process_time()
        run = SAMPLERS[sampler](case, len(seconds))
        seconds.append(time.process_time() - start)
        yield run, seconds[-1], peak_megabytes()


def _row(problem: str, sampler: str, repeats: int) -> tuple:
    figures = summarise(PROBLEMS[problem](), in_process(repeat_runs, sampler, problem, repeats))
    label = f"`{problem}`" * (sampler == "pymc_aims")
    return label, sampler, *(rounded(figures[each]) for each in COLUMNS)


def main(quick: bool) -> None:
    samplers = [name for name in SAMPLERS if importlib.util.find_spec(name)]
    names, repeats = (NAMES[:1], 1) if quick else (NAMES, REPEATS)
    rows = (_row(problem, sampler, repeats) for problem in names for sampler in samplers)
    print_table(("problem", "sampler", *COLUMNS), rows)
