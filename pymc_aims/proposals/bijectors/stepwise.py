"""Forward stepwise regression on weighted points, judged by the error on left-out points."""

from collections.abc import Callable, Hashable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from pymc_aims.utils.arrays import Array

MAX_TERMS = 70  # beyond them, a mixture's components gain more for the time
POINTS_PER_TERM = 6  # effective ones; with fewer, a polynomial swings wildly between them
MIN_GAIN = 0.004  # in mean log density, for which a term is worth its time
MAX_LEVERAGE = 0.9  # bounds what one far point adds to the error on left-out points
PATIENCE = 2  # useless terms that are tried before the search ends
COLLINEAR = 1e-9  # share of a term's variance, under which what is new in it may be rounding

Term = TypeVar("Term", bound=Hashable)


class StepwiseRegression(NamedTuple, Generic[Term]):
    terms: list[Term]
    intercept: float
    coefficients: Array
    residuals: Array  # (n,)


def stepwise(
    response: Array,
    weights: Array,
    size: float,
    candidates: Sequence[Term],
    values: Callable[[Sequence[Term]], Array],
    children: Callable[[Term], Sequence[Term]] = lambda _: (),
) -> StepwiseRegression[Term]:
    """Regress `response` (n,) on the terms that pay, for points of this effective `size`.

    `values` gives terms at the points, (terms, n). The `children` of a chosen term become
    candidates too.
    """
    most, roots = int(min(size / POINTS_PER_TERM, MAX_TERMS)), np.sqrt(weights / weights.sum())
    basis, chosen = np.empty((most + 1, len(roots))), list[int]()
    basis[0] = roots
    residuals = roots * response - roots * (roots**2 @ response)
    # Successive states of a Markov chain would have to be left out together.
    company, leverages = max(len(roots) / size / 4, 1), roots**2
    error = residuals @ residuals / (1 - company / len(roots)) ** 2
    terms, table = list(candidates), roots * values(candidates)
    norms = np.einsum("ij,ij->i", table, table)
    novelty, misses = norms - (table @ roots) ** 2, 0
    while len(chosen) < most and misses < PATIENCE:
        usable, known = novelty > COLLINEAR * norms, basis[: len(chosen) + 1]
        explained = (table @ residuals) ** 2 / np.where(usable, novelty, np.inf)
        least = max(np.log(len(terms)) / size, MIN_GAIN)
        if not explained[best := int(explained.argmax())] > 2 * least * (residuals @ residuals):
            break
        new = table[best] - (known @ table[best]) @ known
        new /= np.sqrt(new @ new)
        left, raised = residuals - (new @ residuals) * new, leverages + new**2
        left_out = left / (1 - np.minimum(company * raised, MAX_LEVERAGE))
        if not left_out @ left_out < error * np.exp(-2 * least):
            novelty[best], misses = 0, misses + 1
            continue
        chosen.append(best)
        basis[len(chosen)], residuals, leverages, error = new, left, raised, left_out @ left_out
        novelty -= (table @ new) ** 2
        seen = set(terms)
        if born := [term for term in children(terms[best]) if term not in seen]:
            rows = roots * values(born)
            own = np.einsum("ij,ij->i", rows, rows)
            old = ((rows @ basis[: len(chosen) + 1].T) ** 2).sum(1)
            terms, table = terms + born, np.vstack([table, rows])
            norms, novelty = np.append(norms, own), np.append(novelty, own - old)
    known, design = basis[: len(chosen) + 1], np.vstack([roots, table[chosen]])
    solved = np.linalg.solve(known @ design.T, known @ (roots * response))
    terms = [terms[k] for k in chosen]
    fitted = solved[0] + (solved[1:] @ values(terms) if terms else 0)
    return StepwiseRegression(terms, float(solved[0]), solved[1:], response - fitted)
