"""Forward stepwise regression on weighted points, with terms tested by cross-validation.

At each step the candidate term that explains most of the residual is tried. It is kept if it also
lowers the leave-one-out error, which the points' leverages give without any refitting.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from pymc_aims.utils.arrays import Array

# A regression has at most this many terms. Beyond that, the time is better spent on more components
# in the mixture.
MAX_TERMS = 70
# Each term needs this many effective points. With fewer, a polynomial oscillates between them.
MIN_POINTS_PER_TERM = 6
# A term must gain this much mean log density to be worth the time that evaluating it takes.
MIN_TERM_GAIN = 0.004
# Leverages are capped at this value, which bounds what one distant point adds to the leave-one-out
# error.
MAX_LEVERAGE = 0.9
# The search ends once this many terms have failed cross-validation.
MAX_REJECTED_TERMS = 2
# A term is skipped if the selected terms explain all but this fraction of its sum of squares, since
# the remainder may be rounding error.
COLLINEARITY_TOLERANCE = 1e-9

# A term is any label that the caller can evaluate, such as a monomial or the index of a feature.
Term = TypeVar("Term", bound=Hashable)


class StepwiseRegression(NamedTuple, Generic[Term]):
    """The selected terms, and the least-squares fit that uses them."""

    terms: list[Term]
    intercept: float
    coefficients: Array  # (terms,)
    residuals: Array  # (n,), not weighted


def fit_stepwise(
    response: Array,
    weights: Array,
    size: float,
    candidates: Sequence[Term],
    evaluate: Callable[[Sequence[Term]], Array],
    extend: Callable[[Term], Sequence[Term]] = lambda _: (),
) -> StepwiseRegression[Term]:
    """Regress the `response` (n,) on an intercept and on the candidates that improve prediction.

    The `weights` (n,) need not sum to one, and `size` is the points' effective sample size.
    `evaluate` returns the values (terms, n) of some terms at the points. When a term is selected,
    the terms that `extend` returns for it become candidates too.
    """
    max_terms = int(min(size / MIN_POINTS_PER_TERM, MAX_TERMS))
    # Every vector is multiplied by these roots, so that weighted least squares becomes ordinary.
    root_weights = np.sqrt(weights / weights.sum())
    n = len(root_weights)

    # The regression starts with the intercept. `basis` holds an orthonormal basis of its terms.
    selected: list[int] = []
    basis = np.empty((max_terms + 1, n))
    basis[0] = root_weights
    residuals = root_weights * response - root_weights * (root_weights**2 @ response)
    leverages = root_weights**2
    # Successive states of a Markov chain are correlated, and would have to be left out together.
    # Multiplying the leverages by the size of such a group approximates that. A group is taken as
    # a quarter of the number of points per effective point. Larger groups reject more terms.
    group_size = max(n / size / 4, 1)
    cv_error = residuals @ residuals / (1 - group_size / n) ** 2

    # Each candidate has a row of `design`, a sum of squares, and the part of that sum which is
    # orthogonal to the basis.
    terms = list(candidates)
    design = root_weights * evaluate(candidates)
    total_squares = np.einsum("ij,ij->i", design, design)
    orthogonal_squares = total_squares - (design @ root_weights) ** 2

    n_rejected = 0
    while len(selected) < max_terms and n_rejected < MAX_REJECTED_TERMS:
        # Find the best candidate. It must gain more than the best useless one would by chance.
        usable = orthogonal_squares > COLLINEARITY_TOLERANCE * total_squares
        explained = (design @ residuals) ** 2 / np.where(usable, orthogonal_squares, np.inf)
        best = int(explained.argmax())
        min_gain = max(np.log(len(terms)) / size, MIN_TERM_GAIN)
        if not explained[best] > 2 * min_gain * (residuals @ residuals):
            break

        # Orthonormalise the candidate against the basis, and test it by cross-validation.
        current_basis = basis[: len(selected) + 1]
        direction = design[best] - (current_basis @ design[best]) @ current_basis
        direction /= np.sqrt(direction @ direction)
        new_residuals = residuals - (direction @ residuals) * direction
        new_leverages = leverages + direction**2
        cv_residuals = new_residuals / (1 - np.minimum(group_size * new_leverages, MAX_LEVERAGE))
        new_cv_error = cv_residuals @ cv_residuals
        if not new_cv_error < cv_error * np.exp(-2 * min_gain):
            orthogonal_squares[best] = 0  # This keeps the term from being tried again.
            n_rejected += 1
            continue

        selected.append(best)
        basis[len(selected)] = direction
        residuals, leverages, cv_error = new_residuals, new_leverages, new_cv_error
        orthogonal_squares -= (design @ direction) ** 2

        # Add the extensions of the selected term to the candidates.
        known_terms = set(terms)
        new_terms = [term for term in extend(terms[best]) if term not in known_terms]
        if new_terms:
            new_rows = root_weights * evaluate(new_terms)
            new_squares = np.einsum("ij,ij->i", new_rows, new_rows)
            projected_squares = ((new_rows @ basis[: len(selected) + 1].T) ** 2).sum(1)
            terms += new_terms
            design = np.vstack([design, new_rows])
            total_squares = np.append(total_squares, new_squares)
            orthogonal_squares = np.append(orthogonal_squares, new_squares - projected_squares)

    # Solve for the coefficients of the original terms. The first one is the intercept.
    final_basis = basis[: len(selected) + 1]
    final_design = np.vstack([root_weights, design[selected]])
    solution = np.linalg.solve(
        final_basis @ final_design.T, final_basis @ (root_weights * response)
    )
    intercept, coefficients = solution[0], solution[1:]
    selected_terms = [terms[k] for k in selected]
    fitted = intercept + (coefficients @ evaluate(selected_terms) if selected_terms else 0)
    return StepwiseRegression(selected_terms, float(intercept), coefficients, response - fitted)
