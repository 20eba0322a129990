"""The messages that only a run on emulators gives."""

from collections.abc import Sequence

from pymc_aims.emulation.design import Design
from pymc_aims.emulation.lines import on_lines
from pymc_aims.emulation.validation import Validation

# A suggested budget is at least this multiple of the last budget.
GROWTH = 4
# A suggested budget also has at least this many runs for each input of a solver.
PER_INPUT = 100
# A larger budget would not help the emulators, since they are fitted to far fewer runs.
MOST_EMULATED = 4000


def route(used_start: bool) -> str:
    """Return the result's attribute `route`."""
    text = "drawn from a surrogate of the likelihood"
    return f"{text}, with runs at `start`" if used_start else text


def larger(budget: int, rank: int, exact: int, saved: bool) -> str:
    """The cure for the symptoms of emulators. The exact sampler needs a budget of `exact`."""
    kept = "This `checkpoint` keeps" if saved else "A `checkpoint` would keep"
    more = max(GROWTH * budget, PER_INPUT * rank, 2 * PER_INPUT)
    return (
        f"Sample again with budget={more if more <= MOST_EMULATED else exact}. {kept} what has "
        f"been paid for. From a budget of {exact:,} on, nothing is emulated."
    )


def crash(likelihood: str, summary: str, where: str) -> str:
    return (
        f"The likelihood of {likelihood} raised {summary}\nat {where}\nMend it, narrow the priors, "
        'or give such points zero likelihood with pm_aims.solver(on_error="reject").'
    )


def unstored(forecasts: Sequence[str]) -> str:
    return (
        f"The checkpoint has no runs of the black box in {', '.join(map(repr, forecasts))}. Leave "
        "that out with `var_names` to use the runs that it has, or give another `checkpoint`."
    )


def emulators(design: Design, validation: Validation) -> str:
    what = "the log likelihood" if design.whole else "each solver's outputs"
    reused = int((~design.own).sum())
    return (
        f"The draws rest on a surrogate: an emulator of {what}, from {design.spent:,} evaluations"
        + f" and {reused:,} that the checkpoint had of other models" * bool(reused)
        + f". At fresh runs the log likelihood was off by {validation.misfit:.2g}."
        + f" {design.repeated[1]:,} runs failed by chance, and were repeated."
        * bool(design.repeated[1])
    )


def emulated_search(design: Design, modes: int) -> str:
    """Say how far the search for modes went in a run on emulators."""
    marks = on_lines(design)
    text = (
        f"The search for modes made {design.surveyed:,} runs across the prior, {marks.sum():,} on "
        f"lines through the best run along {marks.any(0).sum()} coordinate(s), and "
        f"{len(design.optimised)} optimisation(s) of the exact density; the emulators have {modes} "
        "major mode(s). "
    )
    if not design.surveyed:
        return text + "A mode that no run or emulator points to is missed."
    share = 1 - 0.05 ** (1 / design.surveyed)
    return text + (
        f"A basin that holds {share:.1%} of the prior has had a run with probability 95%, but a "
        "mode that no run or emulator points to is missed."
    )
