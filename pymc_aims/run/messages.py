"""Put a call's symptoms, stops and NaNs into words for the user."""

import math
from collections.abc import Sequence

from pymc_aims.core.anneal import Plan
from pymc_aims.core.state import Chain
from pymc_aims.kernels import Adaptive, RandomWalk
from pymc_aims.laplace.route import LaplaceState
from pymc_aims.modes.multistart import PROMISED_BASIN
from pymc_aims.samplers.warm_start import Restart

MAX_LISTED = 6  # symptoms in a warning; the result records them all
UNLABELLED = (
    "`relabel=True` found no exchangeable parts, so the draws are as the model has them. Parts "
    "are exchangeable only if their priors are equal. Order them yourself, or leave `relabel` out."
)


def _route(chain: Chain, plan: Plan, started: bool) -> str:
    state, parts = chain.route_state, []
    if isinstance(state, LaplaceState):
        state, parts = state.route_state, ["with large arrays integrated out, and then corrected"]
    if isinstance(state, Restart) or plan.start is not None:
        way, started = "annealed from `start`", False
    else:
        way = "annealed from the prior"
    if chain.draws is not None and math.isnan(chain.statistics[-1].get("global_accept_rate", 0.0)):
        parts.append("with the draws resampled from weighted simulations")
    return ", ".join([way, *parts, *["not from `start`"] * started])


def route(chains: Sequence[Chain], plan: Plan, started: bool) -> str:
    """What ran, and whether `start` was used if it was given."""
    words = [_route(chain, plan, started) for chain in chains]
    if len(set(words)) == 1:
        return words[0]
    return "; ".join(f"chain {k}: {each}" for k, each in enumerate(words))


def mode_search(chains: Sequence[Chain]) -> str:
    """Say how far the search for modes went, and what chance that leaves of a missed mode."""
    if not (starts := int(min(chain.total("n_starts") for chain in chains))):
        return "No optimisations from independent prior draws were made to look for further modes."
    return (
        f"Each chain optimised from at least {starts:,} independent prior draws. That misses a "
        f"mode whose basin holds {PROMISED_BASIN:.0%} of the prior with a probability of "
        f"{(1 - PROMISED_BASIN) ** starts:.1g}."
    )


def cure(kernel: Adaptive | RandomWalk, saved: bool = False) -> str:
    """For the symptoms of an exact run."""
    if isinstance(kernel, RandomWalk):
        text = "Use the default kernel, or give RandomWalk more `draws` or another `scale`."
    else:
        search = ", leave the search for modes on" * (kernel.starts == 0)
        text = (
            f"Sample again with kernel=pm_aims.Adaptive(effort={max(10 * kernel.effort, 1):g})"
            f"{search}, or narrow vague priors."
        )
    return text + " That is a new run, so give it another `checkpoint`." * saved


def unaffordable(forecasts: Sequence[str], runs: int) -> str:
    return (
        f"{', '.join(map(repr, forecasts))} would run a black box {runs:,} times, which is more "
        "than `budget` has left. Raise that, or leave it out with `var_names`."
    )


def doubts(diagnostics: Sequence[str], cure: str, hidden: bool = False) -> str:
    lines = [f"- {diagnostic}" for diagnostic in diagnostics[:MAX_LISTED]]
    if len(diagnostics) > MAX_LISTED:
        lines.append(f"- And {len(diagnostics) - MAX_LISTED} more.")
    if hidden:
        lines.append("So the error of the log evidence is not known, and is given as infinite.")
    return "\n".join(["This AIMS run may be wrong.", *lines, cure])


def nans(chains: Sequence[Chain], likelihood: str) -> str | None:
    count = sum(chain.total("n_nan") for chain in chains)
    total = sum(chain.total("n_evaluations") for chain in chains)
    return nan_likelihood(likelihood, count, total) if count else None


def nan_likelihood(likelihood: str, count: float, total: float) -> str:
    """Return the warning that `count` of `total` evaluations were NaN."""
    return (
        f"The likelihood of {likelihood} was NaN at {count:,.0f} of {total:,.0f} points, which "
        "were given zero density. If that is meant, return -inf there or bound the priors. "
        "The failures that a solver rejects count among them."
    )


def stop(chains: Sequence[Chain], interrupted: bool, path: str | None, budget: int | None) -> str:
    limit = "`max_evaluations`" + " or `budget`" * (budget is not None)
    cause = "was interrupted" if interrupted else f"reached {limit}"
    betas = ", ".join(f"{chain.beta:.3g}" for chain in chains)
    way_on = "Its state could not be saved."
    if path is not None:
        more = "" if interrupted else f" and a larger {limit}"
        way_on = f"To go on, repeat the call with checkpoint={path!r}{more}."
    return (
        f"AIMS {cause} at β = {betas} (by chain), so the result has no `posterior`. Its group "
        f"`tempered` holds each chain's last level. {way_on}"
    )
