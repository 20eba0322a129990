"""Estimate a triangular whitening matrix from a noisy sample covariance.

A whitening matrix W turns a centred point into uncorrelated coordinates of unit variance. If W is
lower triangular, its row k gives the standardised residual of the regression of coordinate k on the
coordinates before it.

The full regressions have dim²/2 noisy coefficients in all, but in most posteriors each coordinate
depends strongly on only a few others. So each row starts as a sparse regression, whose predictors
are chosen by forward selection. It then moves towards the full regression only to the extent that
the full regression explains more than noise would (James-Stein shrinkage).
"""

import math

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from pymc_aims.utils.arrays import Array
from pymc_aims.utils.jit import jit

# A sparse regression has at most this many predictors. Denser structure is left to the shrinkage.
MAX_PREDICTORS = 6
# This is added to the diagonal of the correlation matrix, so that it can be factorised even if some
# coordinates are exactly collinear.
JITTER = 1e-12
# One of k possible predictors is selected if its F statistic exceeds this number plus 2 log(k + 1).
# That sum is about the largest value that useless predictors reach by chance.
SELECTION_THRESHOLD = 3.0
# The full regression on k predictors is used only with more than
# MIN_DRAWS_PER_PREDICTOR × k + MIN_SPARE_DRAWS draws. With fewer it is nearly singular.
MIN_DRAWS_PER_PREDICTOR = 1.5
MIN_SPARE_DRAWS = 4
# The full regression gets no weight unless the further variance that it explains is this multiple
# of what it would explain by fitting noise.
MIN_SIGNAL_TO_NOISE = 1.3
# Uncompiled, `_shrink_rows` takes about this long for each entry of the matrix. `jit` uses the
# estimate to decide when compiling is worthwhile.
PYTHON_SECONDS_PER_ENTRY = 3e-6


def _full_regressions(correlation: Array) -> tuple[Array, Array]:
    """Regress each coordinate on all those before it, given their correlation matrix C.

    Return the unit lower triangular T (dim, dim) and the residual variances d (dim,), such that
    T C Tᵀ = diag(d). Below the diagonal, T holds the negated coefficients. If there are fewer draws
    than dimensions, the later rows are meaningless, and `_shrink_rows` gives them no weight.
    """
    cholesky, failed = dpotrf(correlation, lower=True)
    jitter = 100 * JITTER
    while failed and jitter < 1:
        cholesky, failed = dpotrf(correlation + jitter * np.eye(len(cholesky)), lower=True)
        jitter = 100 * jitter
    residual_sds = cholesky.diagonal()
    inverse = dtrtri(cholesky, lower=True)[0]
    return np.multiply(inverse, residual_sds[:, None], order="C"), residual_sds**2


@jit(interpreted=lambda correlation, *_: PYTHON_SECONDS_PER_ENTRY * correlation.size)
def _shrink_rows(
    correlation: Array, size: float, rows: Array, full_variances: Array, work: Array
) -> float:
    """Overwrite `rows` with the whitening matrix, and return its effective number of parameters.

    `rows` and `full_variances` are the results of `_full_regressions`, and `size` is the effective
    number of draws. `work` (3 + 2 × MAX_PREDICTORS, dim) is scratch space.

    This is one function of scalar loops because it must give identical results whether or not Numba
    has compiled it.
    """
    # For each candidate predictor j, these hold its covariance with coordinate k and its variance,
    # both given the predictors selected so far, and its coefficient in the sparse regression.
    partial_covariances = work[0]
    partial_variances = work[1]
    sparse_coefficients = work[2]
    # The selected predictors are orthonormalised. Row s of `loadings` holds the covariance of the
    # s-th with each coordinate, and row s of `directions` expresses it in terms of the coordinates.
    loadings = work[3 : 3 + MAX_PREDICTORS]
    directions = work[3 + MAX_PREDICTORS :]

    total_parameters = 0.0
    for k in range(len(correlation)):
        # Step 1: fit the sparse regression of coordinate k by forward selection.
        for j in range(k):
            partial_covariances[j] = correlation[k, j]
            partial_variances[j] = correlation[j, j]
            sparse_coefficients[j] = 0.0
        variance = correlation[k, k]  # This is the residual variance of the regression so far.
        n_selected = 0
        threshold = SELECTION_THRESHOLD + 2.0 * math.log(k + 1.0)
        while n_selected < MAX_PREDICTORS and n_selected + MIN_SPARE_DRAWS < size:
            best, explained = 0, 0.0
            for j in range(k):
                if partial_variances[j] > 100 * JITTER:
                    gain = partial_covariances[j] * partial_covariances[j] / partial_variances[j]
                    if gain > explained:
                        best, explained = j, gain
            if (size - n_selected - 2) * explained <= threshold * (variance - explained):
                break
            # Orthonormalise the best predictor against the earlier ones (Gram-Schmidt).
            norm = math.sqrt(partial_variances[best])
            coefficient = partial_covariances[best] / norm
            for j in range(k):
                loading = correlation[best, j]
                direction = 1.0 if j == best else 0.0
                for s in range(n_selected):
                    loading -= loadings[s, best] * loadings[s, j]
                    direction -= loadings[s, best] * directions[s, j]
                loadings[n_selected, j] = loading / norm
                directions[n_selected, j] = direction / norm
                partial_covariances[j] -= coefficient * loading / norm
                partial_variances[j] -= loading * loading / (norm * norm)
                sparse_coefficients[j] += coefficient * direction / norm
            variance = variance - explained if variance - explained > JITTER else JITTER
            n_selected += 1

        # Step 2: average the sparse and the full regression with James-Stein weights.
        improvement = variance - full_variances[k]
        full_weight = 0.0
        enough_draws = size > MIN_DRAWS_PER_PREDICTOR * k + MIN_SPARE_DRAWS
        if k > n_selected and enough_draws and improvement > 0:
            noise = (k - n_selected + 1) * full_variances[k] / (size - k - 1)
            if improvement > MIN_SIGNAL_TO_NOISE * noise:
                full_weight = 1 - noise / improvement
        for j in range(k):
            rows[k, j] = full_weight * rows[k, j] - (1 - full_weight) * sparse_coefficients[j]
        n_coefficients = 1 + n_selected + full_weight * (k - n_selected)  # The 1 is the intercept.
        variance -= full_weight * (2 - full_weight) * improvement

        # Step 3: scale the row by the residual variance to expect on new points, which exceeds that
        # on the fitted points (Akaike's final prediction error).
        residual_df = size - n_coefficients if size > n_coefficients + 1 else 1.0
        variance *= (size + n_coefficients) / residual_df
        for j in range(k + 1):
            rows[k, j] /= np.sqrt(variance)
        total_parameters += n_coefficients + 1  # The variance is one more parameter.
    return total_parameters


def estimate_whitening(covariance: Array, size: float) -> tuple[Array, float]:
    """Return a lower triangular W with W C Wᵀ ≈ I, and its effective number of parameters.

    C is the sample `covariance` (dim, dim), and `size` is the effective number of draws that it was
    estimated from. The parameters include the dim means.
    """
    dim = len(covariance)
    sds = np.sqrt(covariance.diagonal())
    correlation = covariance / sds / sds[:, None]
    correlation.flat[:: dim + 1] = 1 + JITTER
    rows, full_variances = _full_regressions(correlation)
    if size <= MIN_DRAWS_PER_PREDICTOR * dim + MIN_SPARE_DRAWS:
        # The later regressions may be singular. They get zero weight, but must still be finite.
        np.nan_to_num(rows, copy=False, posinf=0.0, neginf=0.0)
    work = np.empty((3 + 2 * MAX_PREDICTORS, dim))
    parameters = _shrink_rows(correlation, float(size), rows, full_variances, work)
    return rows / sds, parameters
