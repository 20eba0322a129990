"""Recognise whether a checkpoint was made for this model, these data and these settings.

Comparing headers finds most differences at no cost. A change inside a Python Op shows only when
stored evaluations are repeated. Three functions repeat them:

- `check_model` evaluates the prior and the likelihood at stored points of the exact model's chains.
- `check_solvers` repeats a few of the solver runs that emulators were fitted to.
- `is_same_model` then tells whether those runs were made for this model, or for another model
  with the same solvers.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from pymc_aims.checkpoint.file import Checkpoint, refusal_error
from pymc_aims.checkpoint.progress import Probes, Progress
from pymc_aims.checkpoint.storage import VERSION, Header
from pymc_aims.parallel.verification import ROUNDING_TOLERANCE, Tolerance, agree, compare
from pymc_aims.target.model_target import ModelTarget
from pymc_aims.utils.arrays import Array, evenly_spaced_indices, finite_or_neg_inf, robust_scale

# To recognise a model, a black box is evaluated again at no more than this many stored points.
MAX_BLACK_BOX_CHECKS = 32
# Any other likelihood is evaluated again at no more than this many stored points.
MAX_CHEAP_CHECKS = 2000
# The checks count against the user's `budget` of evaluations, and may take this share of it.
# Measuring a black box's noise may take as many evaluations again.
MAX_BUDGET_SHARE = 0.002
# Even the smallest budget allows this many checks. `check_solvers` also measures the noise of at
# most this many runs.
MIN_CHECKS = 2
# If a black box differs, up to this many points are evaluated once more to measure its noise.
MAX_NOISE_CHECKS = 7
# These settings may differ on resuming. `until` only adds draws to a chain, and `relabel` only
# orders the exchangeable parts of each draw, such as a mixture's components.
CHANGEABLE_SETTINGS = ("until", "relabel")
# The log likelihood ratio of two points may change by this much, which is about 1% in probability.
MAX_LOG_RATIO_CHANGE = 0.01
# The advice in each error that refuses the checkpoint of another model.
USE_ORIGINAL_MODEL_ADVICE = (
    "To go on with it, repeat the call with the model and the data that made it."
)


def _first_difference(
    saved: object, current: object, name: str
) -> tuple[str, object, object] | None:
    """Return (name, saved value, current value) for the first setting that differs, or None.

    Nested dicts are searched recursively. A setting that only one side has is not compared, since
    releases may add or remove settings.
    """
    if isinstance(saved, dict) and isinstance(current, dict):
        keys = (key for key in saved if key in current and key not in CHANGEABLE_SETTINGS)
        return next(filter(None, (_first_difference(saved[k], current[k], k) for k in keys)), None)
    return None if saved == current else (name, saved, current)


def check_roles(store: Checkpoint, roles: Mapping[str, str]) -> None:
    """Refuse a checkpoint in which a Potential had the other role, "prior" or "likelihood"."""
    saved = set(store.header.get("prior_potentials", ()))
    current = {name for name, role in roles.items() if role == "prior"}
    for name in sorted((saved ^ current).intersection(store.header.get("terms", ()))):
        role = "prior" if name in saved else "likelihood"
        reason = f"was made with other `potentials`: {name!r} counted as {role}"
        raise refusal_error(store.path, reason, f'To go on with it, declare {name!r} as "{role}".')


def _changed_setting(saved: Header, identity: Header) -> tuple[str, object, object] | None:
    """Return the first difference between the settings of a header and of the current call."""
    old, new = saved["settings"], identity["settings"]
    if saved["version"] < VERSION and old.get("start") and new["start"]:
        # `start` is a hash of the user's starting points, which an older release may have
        # converted differently. So it is not compared.
        new = new | {"start": old["start"]}
    return _first_difference(old, new, "settings")


def has_same_settings(store: Checkpoint, identity: Header, seeds: Sequence[int]) -> bool:
    """Return whether the checkpoint was made with these settings and these seeds."""
    return list(seeds) == store.seeds and _changed_setting(store.header, identity) is None


def check_identity(store: Checkpoint, identity: Header, seeds: Sequence[int]) -> None:
    """Refuse the checkpoint if its header shows other settings, seeds, variables or data."""
    saved = store.header
    if difference := _changed_setting(saved, identity):
        name, old, new = difference
        reason = f"was made with other settings: `{name}` was {old}, and is now {new}"
        raise refusal_error(store.path, reason, f"To go on with it, put `{name}` back.")
    if list(seeds) != store.seeds:
        reason = "was made with other settings: `random_seed` differs"
        raise refusal_error(store.path, reason, "To go on with it, leave `random_seed` out.")
    # "variables" describes the value variables, "terms" names the variables and Potentials in the
    # log density, and "summed" names the discrete variables that are summed out.
    for part in ("variables", "terms", "summed"):
        if saved.get(part, identity[part]) != identity[part]:
            raise refusal_error(
                store.path,
                f"is of another model, with the {part} {saved[part]}",
                USE_ORIGINAL_MODEL_ADVICE,
            )
    for name, digest in identity["data"].items():
        # The hashes of sparse data are not compared with those in a file of version 1.
        comparable = saved["version"] > 1 or not digest.startswith("sparse")
        if comparable and saved["data"].get(name, digest) != digest:
            raise refusal_error(
                store.path, f"was made with other data in {name!r}", USE_ORIGINAL_MODEL_ADVICE
            )


def _stored_points(saved: Sequence[Progress], random: bool) -> Probes:
    """Return all stored points at which the model can be checked, with their log densities.

    These are the probes, and the particles of positive likelihood. If the likelihood is `random`,
    the particles are left out, because only the probes have kept their seeds.
    """
    parts = [each.probes for each in saved]
    for particles in (each.chain.particles for each in saved if not random):
        if particles is not None:
            points = particles.points[particles.points.log_like > -np.inf]
            seeds = np.zeros(len(points), np.int64)
            parts.append(Probes(points.x, seeds, points.log_prior, points.log_like))
    return Probes.join(parts)


def _choose_distant_rows(points: Probes, count: int) -> Array:
    """Return the indices of at most `count` points that lie far apart.

    Up to half are the extremes of the log likelihood and of the coordinates, and up to an eighth
    have zero likelihood. Each further point is the one that is furthest, in ranks, from all that
    were chosen before it.
    """
    if len(points.x) <= count:
        return np.arange(len(points.x))
    ranks = np.column_stack([points.x, points.log_like]).argsort(0).argsort(0) / len(points.x)
    scores = ranks / robust_scale(ranks)
    impossible = np.flatnonzero(points.log_like == -np.inf)[: count // 8]
    # Reversing puts the extremes of the log likelihood, which is the last column, first.
    extremes = np.column_stack([ranks.argmax(0), ranks.argmin(0)])[::-1].ravel()[: count // 2]
    rows = list(dict.fromkeys([*extremes, *impossible]))
    squared_distances = np.full(len(ranks), np.inf)
    for k in range(count):
        if k == len(rows):
            rows.append(squared_distances.argmax())
        squared_distances = np.minimum(squared_distances, ((scores - scores[rows[k]]) ** 2).sum(1))
    return np.unique(rows)


def _log_ratios_agree(values: Array, stored: Array, target: ModelTarget) -> bool:
    """Return whether two sets of log likelihoods agree relative to the best stored point.

    With much data the log likelihood is large, so a tolerance relative to its size would hide
    changes that matter.
    """
    if not (finite := np.isfinite(stored)).any():
        return True
    values, stored = values[finite], stored[finite]
    best = stored.argmax()
    # Allow for 100 rounding errors, each of relative size `target.resolution`.
    rtol = max(100 * target.resolution, ROUNDING_TOLERANCE)
    atol = MAX_LOG_RATIO_CHANGE + 100 * target.resolution * abs(stored[best])
    return np.allclose(values - values[best], stored - stored[best], rtol, atol)


def check_model(store: Checkpoint, target: ModelTarget, budget: int | None) -> tuple[int, bool]:
    """Refuse the checkpoint unless the model gives the stored densities at the stored points.

    Return the number of evaluations that this took, and whether the stored log priors and log
    likelihoods are still valid separately. They are not if this release normalises the prior
    differently, or counts other terms as a part of it.
    """
    max_checks = (
        MAX_CHEAP_CHECKS if budget is None else max(int(MAX_BUDGET_SHARE * budget), MIN_CHECKS)
    )
    points = _stored_points(store.saved, target.random)
    if target.likelihood.black_box and store.header["version"] < 3:
        # In these formats, a stored zero likelihood may be a run that failed by chance.
        points = points.take(points.log_like > -np.inf)
    if not len(points.x):
        return 0, True
    # `resolution` is the machine epsilon of the model's least precise floating-point type.
    tolerance = max(100 * target.resolution, ROUNDING_TOLERANCE)
    log_mass_change = target.prior.log_mass - store.header["prior_log_mass"]
    log_prior = target.log_prior(points.x)
    # Adding `log_mass_change` gives the current log prior the stored normalisation.
    same_prior = bool(agree(log_prior + log_mass_change, points.log_prior, tolerance).all())
    if target.likelihood.black_box or max_checks < MAX_CHEAP_CHECKS:
        rows = _choose_distant_rows(points, min(max_checks, MAX_BLACK_BOX_CHECKS))
    else:
        rows = evenly_spaced_indices(len(log_prior), MAX_CHEAP_CHECKS)
    prior_changes = (log_prior + log_mass_change - points.log_prior)[rows]
    points = points.take(rows)

    def log_like(index: Array) -> Array:
        return target.log_likelihood(
            points.x[index], points.seeds[index] if target.random else None
        )

    # If the current prior excludes a stored point, refuse without evaluating the likelihood.
    if (log_prior > -np.inf).all():
        # Releases differ in which terms they count as prior, so it is the sum that must agree.
        stored = points.log_like - (0 if same_prior else prior_changes)
        if target.likelihood.black_box:
            comparison = compare(
                stored, log_like, Tolerance(tolerance, tolerance), min(max_checks, MAX_NOISE_CHECKS)
            )
            changed, spent = comparison.changed, comparison.runs
        else:
            values = finite_or_neg_inf(log_like(np.arange(len(rows))))
            same = agree(values, stored, tolerance).all() and _log_ratios_agree(
                values, stored, target
            )
            changed, spent = not same, len(rows)
        if not changed:
            return spent, same_prior and abs(log_mass_change) < tolerance
    reason = f"is of another model or other data: the {'likelihood' if same_prior else 'prior'}"
    raise refusal_error(store.path, f"{reason} has changed", USE_ORIGINAL_MODEL_ADVICE)


def check_solvers(
    store: Checkpoint, stored: Array, run_again: Callable[[Array], Array | None]
) -> int:
    """Refuse the checkpoint unless its solver outputs repeat. Return the runs that this took.

    `stored` has the outputs of a few runs, with shape (runs, outputs). `run_again` takes row
    numbers, and returns the outputs that those runs give today, or None if all of them fail.
    """
    # Each run is reduced to a weighted sum of its outputs, which are scaled by their typical sizes.
    # The weights are unequal, so exchanging two outputs changes the sum.
    finite = np.isfinite(stored).all(0)
    sizes = np.abs(stored[:, finite]).mean(0)
    weights = np.linspace(1, 2, len(sizes)) / np.where(sizes > 0, sizes, 1) / len(sizes)

    def weighted_sums(rows: Array) -> Array:
        outputs = run_again(rows)
        if outputs is None:
            return np.full(len(rows), np.nan)
        if outputs.shape[1] != len(finite):
            raise other_solvers_error(store)
        return outputs[:, finite] @ weights

    comparison = compare(
        stored[:, finite] @ weights, weighted_sums, Tolerance(0, ROUNDING_TOLERANCE), MIN_CHECKS
    )
    if comparison.changed:
        raise other_solvers_error(store)
    return comparison.runs


def other_solvers_error(store: Checkpoint) -> ValueError:
    """Return the error for a checkpoint whose runs were made with other solvers."""
    return refusal_error(
        store.path,
        "is of other solvers or data: the likelihood has changed",
        USE_ORIGINAL_MODEL_ADVICE,
    )


def is_same_model(
    store: Checkpoint, identity: Header, probes: Probes, logp: Callable[[Array], Array]
) -> bool:
    """Return whether the checkpoint's `probes` were evaluated for the model with this identity.

    `logp` returns the log prior plus the log likelihood at points (n, dim), with the prior's
    current log mass already subtracted. If there are no probes, the hashes of the data decide.
    """
    saved = store.header
    if any(saved.get(part, identity[part]) != identity[part] for part in ("variables", "summed")):
        return False
    if not len(probes.x):
        return bool(saved["data"] == identity["data"])
    log_mass_change = identity["prior_log_mass"] - saved["prior_log_mass"]
    return bool(agree(logp(probes.x) + log_mass_change, probes.log_prior + probes.log_like).all())
