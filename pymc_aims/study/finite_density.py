"""Check that small scales do not make the prior density of a statement's equalities infinite.

That density is infinite for an effect of zero under a half-normal scale or a horseshoe prior. It is
also infinite for two equal effects around a free mean, since their difference shrinks with the
scale. The restricted prior then cannot be normalised. If its integral diverges only
logarithmically, sampling gives a finite and wrong evidence, so the check comes before sampling.

The *residuals* are the differences between the two sides of the equalities. Their prior density
at zero is the integral of ``p(residuals = 0 | s) * s * p(s)`` over the log of a scale ``s``. The
integral diverges if, as ``s`` shrinks, the first factor grows at least as fast as ``s * p(s)``, the
prior mass per unit of log scale, falls.

To measure that growth, the residuals are drawn many times at each of two small values of ``s``,
with the same random numbers. The product of the singular values of the draws measures the volume
that they fill around zero, and the first factor is taken to be inversely proportional to it. This
is repeated for subsets of the scales, which shrink together.

Singular values reveal only linear combinations of the residuals that shrink. Discrete variables
that are not redrawn from their prior stay at one posterior draw.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import ParameterValueError
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import MvNormalRV, NormalRV
from pytensor.tensor.random.type import RandomType

from pymc_aims.model import distributions
from pymc_aims.study.equalities import (
    RANK_TOLERANCE,
    Solution,
    UnsolvableError,
    compile_expressions,
    replace_variables,
    variables_read,
)
from pymc_aims.utils.arrays import Array

# Posterior draws of a scale are multiplied by each of these factors. With much smaller factors,
# ``mean + scale * offset`` would round to the mean.
SMALL_SCALES = (1e-5, 1e-9)
# A logarithm counts as constant if it changes by less than this between the `SMALL_SCALES`.
LOG_TOLERANCE = 0.5
# There are two draws for each residual and this many more, so that the draws span every direction.
EXTRA_DRAWS = 10
# With at most this many scales, every subset of them is made small. The number of subsets doubles
# with each scale, so more scales than this are made small only one at a time and all together.
MAX_COMBINED_SCALES = 6

# One element of a variable, with its position in the flattened variable.
Element = tuple[Variable, int]


class ResidualSampler:
    """Draws the residuals with some elements of the `scales` made small.

    The `redrawn` variables are drawn from their prior given their parents. The other variables take
    their values from the posterior `draws`, which exist even if a prior cannot be drawn from.
    """

    def __init__(
        self,
        residuals: Variable,
        scales: Sequence[Variable],
        redrawn: Sequence[Variable],
        draws: Mapping[Variable, Array],
    ) -> None:
        log_mass = pt.add(
            *(pm.logp(rv, rv.copy(), warn_rvs=False).sum() + pt.log(rv).sum() for rv in scales)
        )
        self.draws = {rv: each for rv, each in draws.items() if rv not in redrawn}
        inputs = {rv: rv.type() for rv in self.draws}
        outputs = replace_variables([residuals, log_mass], inputs)
        # New generators can be seeded without changing the generators of the user's model.
        self.generators = {
            each: pytensor.shared(np.random.default_rng(0))
            for each in ancestors(outputs)
            if isinstance(each.type, RandomType) and each.owner is None
        }
        outputs = replace_variables(outputs, self.generators)
        self.inputs = inputs
        self.function = compile_expressions(outputs, inputs.values())

    def draw(self, n: int, small: Sequence[Element], factor: float) -> tuple[Array, float]:
        """Return the residuals (n, k), and the scales' mean log prior mass per unit of log scale.

        The elements in `small` are multiplied by `factor`. The random numbers depend only on `n`.
        The log mass is -inf if the priors rule those values out.
        """
        rows, log_masses = [], []
        for row in range(n):
            point = {
                rv: np.array(each[row * len(each) // n if rv.dtype.startswith("float") else 0])
                for rv, each in self.draws.items()
            }
            for rv, position in small:
                point[rv].flat[position] *= factor
            for index, generator in enumerate(self.generators.values()):
                generator.set_value(np.random.default_rng([row, index]), borrow=True)
            try:
                residuals, log_mass = self.function({self.inputs[rv]: point[rv] for rv in point})
            except ParameterValueError:
                return np.full((n, 1), np.nan), -np.inf
            rows.append(residuals)
            log_masses.append(log_mass)
        return np.array(rows), float(np.mean(log_masses))


def _subsets(elements: Sequence[Element]) -> Iterator[Sequence[Element]]:
    """Yield the sets of elements to make small together, with the smallest sets first."""
    n = len(elements)
    for size in range(1, n + 1) if n <= MAX_COMBINED_SCALES else (1, n):
        yield from combinations(elements, size)


def _log_volume(residuals: Array, rank: int) -> float:
    """Return the log of the volume that the draws (n, k) fill around zero, in `rank` dimensions."""
    singular_values = np.linalg.svd(residuals, compute_uv=False)[:rank]
    return float(np.log(np.maximum(singular_values, np.finfo(float).tiny)).sum())


def _misses_zero(larger: Array, smaller: Array) -> bool:
    """Return whether a combination of the residuals tends to a constant other than zero.

    The arguments are the draws (n, k) at the two `SMALL_SCALES`. If there is such a combination,
    the error of regressing a constant on the residuals shrinks with the scales.
    """
    ones = np.ones(len(larger))
    before, after = (
        np.linalg.norm(each @ np.linalg.lstsq(each, ones, rcond=None)[0] - ones)
        for each in (larger, smaller)
    )
    return bool(after < before * np.sqrt(SMALL_SCALES[1] / SMALL_SCALES[0]))


def _has_normal_tails(model: pm.Model, rv: Variable, scales: Sequence[Variable]) -> bool:
    """Return whether the variable is normal, with no second scale that may give it heavy tails."""
    parents = variables_read(model, rv.owner.inputs)
    return isinstance(rv.owner.op, NormalRV | MvNormalRV) and len(set(scales) & set(parents)) <= 1


def check_finite_density(
    model: pm.Model,
    residuals: Variable,
    positive: Sequence[Variable],
    solutions: Mapping[Variable, Solution],
    draws: Mapping[Variable, Array],
) -> None:
    """Raise an UnsolvableError if small scales may make the density of the `residuals` infinite.

    `positive` has the free variables that may be scales, and `draws` has each free variable's
    posterior draws. The elements that the `solutions` determine are never made small.
    """
    # A variable that may be unnormalised may also be impossible to draw, so it keeps its posterior
    # draws. `HypothesisTester.evidence_ratio` checks for an infinite density again after sampling.
    upstream = set(ancestors([residuals]))
    redrawn = [
        rv
        for rv in model.free_RVs
        if rv in upstream
        and (rv in solutions or rv not in positive)
        and set(positive).intersection(distributions.free_ancestors(model, rv))
        and not distributions.may_be_unnormalised(model, rv)
    ]
    scales = [rv for rv in positive if rv not in redrawn]
    if not scales:
        return
    sampler = ResidualSampler(residuals, scales, redrawn, draws)

    # An element matters if it moves the residuals, or if the prior of another scale may read it.
    first, _ = sampler.draw(1, [], 1.0)
    hyperparameters = {each for rv in scales for each in distributions.free_ancestors(model, rv)}
    elements = []
    for rv in scales:
        held = solutions[rv].positions if rv in solutions else np.empty(0, int)
        for position in np.setdiff1d(np.arange(draws[rv][0].size), held).astype(int):
            moved, _ = sampler.draw(1, [(rv, position)], SMALL_SCALES[0])
            if rv in hyperparameters or not np.array_equal(moved, first):
                elements.append((rv, position))

    n = 2 * first.size + EXTRA_DRAWS
    ordinary, _ = sampler.draw(n, [], 1.0)
    typical_sizes = np.maximum(abs(ordinary).max(0), np.finfo(float).tiny)
    # An equality that follows from the others adds no dimension.
    rank = int(np.linalg.matrix_rank(ordinary / typical_sizes, tol=RANK_TOLERANCE))
    has_normal_tails = all(_has_normal_tails(model, rv, positive) for rv in redrawn)
    for small in _subsets(elements):
        larger, larger_mass = sampler.draw(n, small, SMALL_SCALES[0])
        smaller, smaller_mass = sampler.draw(n, small, SMALL_SCALES[1])
        if not all(np.isfinite(each).all() for each in (larger, smaller, smaller_mass)):
            continue
        larger, smaller = larger / typical_sizes, smaller / typical_sizes
        # Away from its mean, a normal density vanishes faster than any power of its scale.
        if has_normal_tails and _misses_zero(larger, smaller):
            continue
        growth = _log_volume(larger, rank) - _log_volume(smaller, rank)
        fall = larger_mass - smaller_mass
        if growth > LOG_TOLERANCE and growth > fall - LOG_TOLERANCE:
            names = " and ".join(dict.fromkeys(repr(rv.name) for rv, _ in small))
            raise UnsolvableError(
                f"small values of {names} may make the prior density there infinite (a prior that "
                f"keeps {names} away from zero, such as a LogNormal, would not)"
            )
