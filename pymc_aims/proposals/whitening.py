"""Turn a noisy sample covariance into a triangular whitening matrix.

Row k of the matrix is the regression of coordinate k on those before it. A full regression has
dim²/2 noisy coefficients in all, while most posteriors tie each coordinate strongly to a few
others. So each row first picks its few clear predictors, and then moves towards the full
regression only as far as that explains more than noise would (James-Stein shrinkage).
"""

import math

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from pymc_aims.utils.arrays import Array
from pymc_aims.utils.jit import jit

MAX_PREDICTORS = 6  # of a row; denser structure is left to the shrinkage
JITTER = 1e-12  # on the correlations' diagonal: keeps exact collinearity factorisable
CHANCE = 3.0  # with twice the log of their number: the largest χ² that useless predictors give
PER_PREDICTOR = 1.5  # draws, with fewer of which a regression is nearly singular
SPARE = 4  # more of them, for any number of predictors
CLEAR = 1.3  # times the noise that the full regression must explain, to be trusted at all
PER_ENTRY = 3e-6  # seconds that Python takes to shrink a matrix, for each of its entries


def _full_regressions(correlation: Array) -> tuple[Array, Array]:
    """The unit triangular T, and the diagonal D, of T C Tᵀ = D.

    Where there are fewer draws than dimensions, the later rows are singular, and are not used.
    """
    (root, failed), jitter = dpotrf(correlation, lower=True), JITTER
    while failed and (jitter := 100 * jitter) < 1:
        root, failed = dpotrf(correlation + jitter * np.eye(len(root)), lower=True)
    scales = root.diagonal()
    return np.multiply(dtrtri(root, lower=True)[0], scales[:, None], order="C"), scales**2


@jit(interpreted=lambda correlation, *_: PER_ENTRY * correlation.size)
def _shrink_rows(
    correlation: Array, size: float, rows: Array, variances: Array, work: Array
) -> float:
    """Replace each full regression by its shrunk form, and return the parameters used."""
    shared, left, sparse = work[0], work[1], work[2]
    loadings, directions = work[3 : 3 + MAX_PREDICTORS], work[3 + MAX_PREDICTORS :]
    total = 0.0
    for k in range(len(correlation)):
        for j in range(k):
            shared[j], left[j], sparse[j] = correlation[k, j], correlation[j, j], 0.0
        variance, chosen = correlation[k, k], 0
        threshold = CHANCE + 2.0 * math.log(k + 1.0)
        while chosen < MAX_PREDICTORS and chosen + SPARE < size:
            best, gain = 0, 0.0
            for j in range(k):
                if left[j] > 100 * JITTER and shared[j] * shared[j] / left[j] > gain:
                    best, gain = j, shared[j] * shared[j] / left[j]
            if (size - chosen - 2) * gain <= threshold * (variance - gain):
                break
            # Gram-Schmidt: what is new in the best predictor, as a combination of coordinates.
            norm = math.sqrt(left[best])
            slope = shared[best] / norm
            for j in range(k):
                loading, direction = correlation[best, j], 1.0 * (j == best)
                for s in range(chosen):
                    loading -= loadings[s, best] * loadings[s, j]
                    direction -= loadings[s, best] * directions[s, j]
                loadings[chosen, j], directions[chosen, j] = loading / norm, direction / norm
                shared[j] -= slope * loading / norm
                left[j] -= loading * loading / (norm * norm)
                sparse[j] += slope * direction / norm
            variance = variance - gain if variance - gain > JITTER else JITTER
            chosen += 1
        extra, trust = variance - variances[k], 0.0
        if k > chosen and size > PER_PREDICTOR * k + SPARE and extra > 0:
            noise = (k - chosen + 1) * variances[k] / (size - k - 1)
            trust = 1 - noise / extra if extra > CLEAR * noise else 0.0
        for j in range(k):
            rows[k, j] = trust * rows[k, j] - (1 - trust) * sparse[j]
        used = 1 + chosen + trust * (k - chosen)
        variance -= trust * (2 - trust) * extra
        # The variance on new points exceeds that on the fitted ones (Akaike's prediction error).
        variance *= (size + used) / (size - used if size > used + 1 else 1.0)
        for j in range(k + 1):
            rows[k, j] /= np.sqrt(variance)
        total += used + 1
    return total


def whitening(covariance: Array, size: float) -> tuple[Array, float]:
    """A lower triangular W with W C Wᵀ ≈ I, and its effective number of parameters.

    `size` is the number of independent draws behind `covariance` (dim, dim).
    """
    dim = len(covariance)
    spread = np.sqrt(covariance.diagonal())
    correlation = covariance / spread / spread[:, None]
    correlation.flat[:: dim + 1] = 1 + JITTER
    rows, variances = _full_regressions(correlation)
    if size <= PER_PREDICTOR * dim + SPARE:  # the later rows are singular, and unused
        np.nan_to_num(rows, copy=False, posinf=0.0, neginf=0.0)
    work = np.empty((3 + 2 * MAX_PREDICTORS, dim))
    parameters = _shrink_rows(correlation, float(size), rows, variances, work)
    return rows / spread, parameters
