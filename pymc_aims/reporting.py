"""Put a call's symptoms, stops and NaNs into words for the user."""

from collections.abc import Sequence

from pymc_aims.annealing.state import Chain
from pymc_aims.kernels import Adaptive, RandomWalk

MAX_LISTED = 6  # symptoms in a warning; the result records them all


def doubts(symptoms: Sequence[str], kernel: Adaptive | RandomWalk) -> str:
    lines = [f"- {symptom}" for symptom in symptoms[:MAX_LISTED]]
    if len(symptoms) > MAX_LISTED:
        lines.append(f"- And {len(symptoms) - MAX_LISTED} more.")
    if isinstance(kernel, RandomWalk):
        cure = "Use the default kernel, or give RandomWalk more `draws` or another `scale`."
    else:
        search = ", leave the search for modes on" * (kernel.starts == 0)
        cure = (
            f"Sample again with kernel=pm_aims.Adaptive(effort={max(10 * kernel.effort, 1):g})"
            f"{search}, or narrow vague priors and remove symmetries from the model."
        )
    return "\n".join(["This AIMS run may be wrong.", *lines, cure])


def nans(chains: Sequence[Chain], likelihood: str) -> str | None:
    count = sum(chain.total("n_nan") for chain in chains)
    total = sum(chain.total("n_evaluations") for chain in chains)
    if not count:
        return None
    return (
        f"The likelihood of {likelihood} was NaN at {count:,.0f} of {total:,.0f} points, which "
        "were given zero density. If that is meant, return -inf there or bound the priors."
    )


def stop(chains: Sequence[Chain], interrupted: bool, path: str | None) -> str:
    cause = "was interrupted" if interrupted else "reached `max_evaluations`"
    betas = ", ".join(f"{chain.beta:.3g}" for chain in chains)
    way_on = "Its state could not be saved."
    if path is not None:
        more = "" if interrupted else " and a larger `max_evaluations`"
        way_on = f"To go on, repeat the call with checkpoint={path!r}{more}."
    return (
        f"AIMS {cause} at β = {betas} (by chain), so the result has no `posterior`. Its group "
        f"`tempered` holds each chain's last level. {way_on}"
    )
