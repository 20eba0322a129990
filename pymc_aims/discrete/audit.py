"""Check each marginalisation against conditionals that are computed from the original model.

A table is built by changing many labels at once, over a limited range. Here one label of a
posterior draw is changed at a time, both within that range and far beyond it. This detects a
dependence between labels that was missed, and a range that cuts off posterior mass.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp, softmax

from pymc_aims.core.diagnostics import Diagnostic, Diagnostics, Kind
from pymc_aims.discrete.summing import MAX_CELLS, RANGE_MARGIN, Summed, dependents, storable
from pymc_aims.modes.peaks import refine_grid
from pymc_aims.utils.arrays import Array, finite_or_neg_inf

# This many labels are checked at random. Each of the three criteria in `_labels_to_check` chooses
# another N_RANDOM_LABELS // 2 + 1.
N_RANDOM_LABELS = 5
# `_omits_drawn_term` tests the table at no more than this many prior draws.
N_PRIOR_DRAWS = 16
# The distances beyond each end of the range at which a label is tried. They reach millions.
OUTSIDE_DISTANCES = np.unique(np.rint(1.3 ** np.arange(60)))
# For each checked label, two errors must each be below this: the total variation distance of its
# conditional from the true conditional, and the probability beyond the range.
MAX_LABEL_ERROR = 0.02
# Each kind of error, summed over all labels, must be below this. The sum is estimated from the
# labels that are checked at random.
MAX_TOTAL_ERROR = 0.01
# A widened range need not cover values whose probability is at most this.
NEGLIGIBLE_PROBABILITY = 1e-6


class _Conditional:
    """The unnormalised conditional log density of one label, in the model before marginalising."""

    def __init__(self, summed: Summed) -> None:
        before, self.slot = summed.before, summed.slot
        terms = {name: before.terms[name] for name in dependents(before, self.slot.name)}
        self.prior_term = before.function({self.slot.name: terms[self.slot.name]})
        # This adds up all terms that depend on the variable, including its prior.
        self.all = before.function({"": sum(terms.values())})

    def __call__(self, point: Array, label: int, values: Array) -> Array:
        """Return the log density at `point` with the `label` (a flat index) set to each value.

        The other factors are not evaluated where the label's prior is zero, since they may use the
        label as an index.
        """
        x = np.tile(point, (len(values), 1))
        x[:, self.slot.start + label] = values
        logps = finite_or_neg_inf(self.prior_term.or_nan(x, 1)[:, 0])
        if (in_support := logps > -np.inf).any():
            logps[in_support] = finite_or_neg_inf(self.all.or_nan(x[in_support], 1)[:, 0])
        return logps

    def outside(self, point: Array, label: int, values: Array) -> tuple[Array, Array]:
        """Return a grid of values beyond the range `values`, and the log mass of each grid cell.

        The grid is geometric, and is refined around a peak if the density rises again.
        """
        found: list[Array] = []
        for end, sign in ((values[0], -1), (values[-1], 1)):
            grid = storable(end + sign * OUTSIDE_DISTANCES, self.slot)
            logps = self(point, label, grid) if len(grid) else grid
            rising = np.r_[False, np.diff(logps) > 0]
            if rising.any():
                k = int(np.where(rising, logps, -np.inf).argmax())
                new, new_logps = refine_grid(
                    lambda v: self(point, label, np.rint(v)),
                    grid[k - 1],
                    grid[min(k + 1, len(grid) - 1)],
                )
                grid, logps = np.r_[grid, np.rint(new)], np.r_[logps, new_logps]
                _, rows = np.unique(sign * grid, return_index=True)
                grid, logps = grid[rows], logps[rows]
            found.append(np.array([grid, logps + np.log(np.abs(np.diff(grid, prepend=end)))]))
        grid, log_masses = np.hstack(found)
        return grid, log_masses


def _labels_to_check(log_weights: Array, rng: Generator) -> Iterator[tuple[int, int]]:
    """Yield the (draw, label) pairs to check, given `log_weights` (draws, labels, values).

    First come the labels with most mass at the lower end of the range, then at the upper end, and
    then the labels with the lowest total weight. The random pairs come last.
    """
    end_masses, log_totals = softmax(log_weights, 2)[..., [0, -1]], logsumexp(log_weights, 2)
    for scores in (end_masses[..., 0], end_masses[..., 1], -log_totals):
        worst = np.nan_to_num(scores).argmax(0)
        for label in np.argsort(-np.nan_to_num(scores).max(0))[: N_RANDOM_LABELS // 2 + 1]:
            yield worst[label], label
    yield from zip(*(rng.integers(n, size=N_RANDOM_LABELS) for n in log_totals.shape), strict=True)


def _omits_drawn_term(summed: Summed, conditional: _Conditional, prior_draws: Array) -> bool:
    """Return whether, at a prior draw, the sum over the labels is less than one of its terms.

    The term is the original model's density at the labels of that draw. A correct sum includes it,
    so a shortfall of more than one log unit, plus a margin for rounding, shows a wrong table.
    """
    values = prior_draws[:, summed.slot.span]
    prior_draws = prior_draws[
        ((values >= summed.values[0]) & (values <= summed.values[-1])).all(1)
    ][:N_PRIOR_DRAWS]
    if not len(prior_draws):
        return False
    drawn = conditional.all.or_nan(prior_draws, 1)[:, 0]
    sums = finite_or_neg_inf(summed.chain.log_total(summed.tables(prior_draws)))
    return bool((np.isfinite(drawn) & (sums < drawn - 1 - 1e-6 * np.abs(drawn))).any())


def _check_table(
    summed: Summed, posterior_draws: Array, prior_draws: Array, rng: Generator
) -> tuple[bool, Array]:
    """Return whether the table is wrong within its range, and the values that the range lacks.

    No values are returned if the probability beyond the range is within the tolerances.
    """
    conditional = _Conditional(summed)
    values = summed.values
    posterior_draws = posterior_draws[: max(MAX_CELLS // summed.cells, 1)]
    log_weights = summed.log_weights(posterior_draws)
    missing_masses = []  # The probability beyond the range, for each checked label.
    errors = []  # The total variation distance within the range, for each checked label.
    needed = [np.empty(0)]
    for draw, label in _labels_to_check(log_weights, rng):
        inside = conditional(posterior_draws[draw], label, values)
        beyond, log_masses = conditional.outside(posterior_draws[draw], label, values)
        probabilities = softmax(np.r_[inside, log_masses])[len(values) :]
        errors.append(np.abs(softmax(inside) - softmax(log_weights[draw, label])).sum() / 2)
        missing_masses.append(probabilities.sum())
        needed.append(beyond[probabilities > NEGLIGIBLE_PROBABILITY])

    def exceeds_tolerance(label_errors: Sequence[float]) -> bool:
        return not (
            np.max(label_errors) < MAX_LABEL_ERROR
            and summed.slot.size * np.mean(label_errors[-N_RANDOM_LABELS:]) < MAX_TOTAL_ERROR
        )

    wrong = exceeds_tolerance(errors) or _omits_drawn_term(summed, conditional, prior_draws)
    return wrong, np.concatenate(needed) if exceeds_tolerance(missing_masses) else np.empty(0)


def check_sums(
    sums: Sequence[Summed], posterior_draws: Array, prior_draws: Array, rng: Generator
) -> Diagnostics:
    """Return a diagnostic for the first marginalisation that is wrong, or an empty tuple.

    `posterior_draws` and `prior_draws` are full vectors (n, dim).
    """
    for summed in sums:
        names = (summed.slot.name,)
        wrong, needed = _check_table(summed, posterior_draws, prior_draws, rng)
        if wrong:
            return (Diagnostic(Kind.DEPENDENT_SUM, names=names),)
        if len(needed):
            # Truncation has biased the posterior towards the old range, so the range grows by twice
            # the distance that seems to be needed.
            low, high = summed.values[[0, -1]]
            extra_below = 2 * (low - needed.min()) + RANGE_MARGIN if needed.min() < low else 0.0
            extra_above = 2 * (needed.max() - high) + RANGE_MARGIN if needed.max() > high else 0.0
            # The details are the ends of the current range, and then of the proposed range.
            details = (low, high, low - extra_below, high + extra_above)
            return (Diagnostic(Kind.TRUNCATED_SUM, details=details, names=names),)
    return ()
