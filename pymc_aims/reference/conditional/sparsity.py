"""Which of some coordinates are tied to which, and how few gradients give their whole Hessian."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pymc_aims.base.arrays import Array, greedy_colours

Gradient = Callable[[Array], Array]  # of a log density: (n, dim) → (n, dim)


@dataclass(frozen=True)
class Sparsity:
    """The `columns` (k,), ordered so that ties are between near ones.

    Those of one colour are tied to no common column, so they can be moved together, and one
    difference of gradients tells each one's effect (Curtis, Powell and Reid, 1974).
    """

    columns: Array
    ties: Array  # (k, width): whether column j is tied to column j + d
    colours: Array  # (k,)
    quadratic: bool  # whether the log density is, in these columns

    @property
    def n_colours(self) -> int:
        return int(self.colours.max()) + 1

    def bands(self, changes: Array, steps: Array) -> Array:
        """Minus the Hessians, from how `steps` (n, k) of each colour change the gradient.

        `changes` is (colours, n, k).
        """
        k, width = self.ties.shape
        rows = np.minimum(np.arange(k)[:, None] + np.arange(width), k - 1)
        effects = changes[self.colours[:, None], :, rows].transpose(2, 0, 1)
        return np.where(self.ties, -effects / steps[:, :, None], 0.0)


def find_sparsity(
    gradient: Gradient, x: Array, columns: Array, steps: Array, tolerance: float
) -> Sparsity:
    """Move each of the `columns` of the point `x` (dim,) by its step, and then all of them."""
    k = len(columns)
    together = steps * np.cos(np.arange(k) + 0.5)
    probes = np.tile(x, (k + 2, 1))
    probes[:, columns] += np.vstack([np.diag(steps), together, 0 * steps])
    slopes = gradient(probes)[:, columns]
    hessian = (slopes[:k] - slopes[-1]) / steps[:, None]
    sizes = np.sqrt(np.abs(hessian.diagonal()))
    ties = np.abs(hessian) > tolerance * np.outer(sizes, sizes)
    ties |= ties.T | np.eye(k, dtype=bool)
    errors = slopes[-2] - slopes[-1] - together @ hessian
    quadratic = bool((np.abs(errors) < tolerance * (steps @ np.abs(hessian))).all())
    order = reverse_cuthill_mckee(csr_array(ties), symmetric_mode=True)
    ties = ties[np.ix_(order, order)]
    first, second = np.nonzero(np.triu(ties))
    band = np.zeros((k, (second - first).max() + 1), bool)
    band[first, second - first] = True
    colours = greedy_colours(csr_array(ties @ ties), np.arange(k))
    return Sparsity(columns[order], band, colours, quadratic)
