"""Advance chains to their draws, here or in child processes, reporting each level."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from pymc_aims.annealing.run import Plan, anneal
from pymc_aims.annealing.state import Chain
from pymc_aims.exceptions import BudgetSpentError
from pymc_aims.execution.journal import Entries, Journal, Runner
from pymc_aims.execution.processes import Report, run_in_processes
from pymc_aims.execution.spare import SpareCores


class Progress(NamedTuple):
    """A chain's last finished level, and the batches evaluated since."""

    number: int
    chain: Chain
    journal: Entries


@dataclass(frozen=True)
class Resources:
    """Where the work is done."""

    cores: int
    blas_threads: int
    context: Any  # of multiprocessing
    dispatcher: Runner | None = None
    journal: bool = False


def _advance(target: Any, plan: Plan, start: Progress, journalled: bool, report: Report) -> None:
    """Run one chain until it has its draws or its budget is spent. Any stop reports its work."""
    index, chain, entries = start
    runner = target.runner

    def save() -> None:
        report(Progress(index, chain, journal.entries))

    journal = Journal(runner, entries, save)
    target.runner = journal if journalled else runner
    try:
        for chain in anneal(target, plan, start.chain):  # noqa: B007  (`save` reads it)
            journal.clear()
            save()
    except BudgetSpentError:
        pass
    finally:
        target.runner = runner
        if journal.entries:
            save()


@contextmanager
def _running_on(target: Any, resources: Resources, cores: int) -> Iterator[None]:
    in_place = target.runner
    try:
        with threadpool_limits(resources.blas_threads):
            if resources.dispatcher is None and cores > 1:
                with closing(
                    SpareCores(target.likelihood, cores, resources.context)
                ) as target.runner:
                    yield
            else:
                target.runner = resources.dispatcher or in_place
                yield
    finally:
        target.runner = in_place


def _advance_each(
    target: Any,
    work: Sequence[tuple[Plan, Progress]],
    resources: Resources,
    cores: int,
    report: Report,
) -> None:
    with _running_on(target, resources, cores):
        for plan, start in work:
            _advance(target, plan, start, resources.journal, report)


def advance_chains(
    target: Any,
    work: Sequence[tuple[Plan, Progress]],
    resources: Resources,
    report: Callable[[Progress], None],
) -> None:
    """With a dispatcher the chains take turns, since each can keep all of its workers busy."""
    count = 1 if resources.dispatcher else min(resources.cores, len(work))
    jobs = [
        partial(
            _advance_each, target, work[k::count], resources, len(range(k, resources.cores, count))
        )
        for k in range(count)
    ]
    if count == 1:
        jobs[0](report)
    elif jobs:
        run_in_processes(jobs, resources.context, report)
