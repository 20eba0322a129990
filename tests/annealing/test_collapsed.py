"""Large arrays are integrated out, and drawn back exactly."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_aims as pm_aims
from benchmarks import problems
from pymc_aims.annealing.collapsed.envelope import Constrained, Envelope
from pymc_aims.annealing.collapsed.setup import POSSIBLE, set_up
from pymc_aims.annealing.collapsed.ties import find_ties
from pymc_aims.annealing.meter import Meter
from pymc_aims.annealing.target import FunctionTarget, Hints
from pymc_aims.reference.locals import Locals
from tests.cases import many
from tests.exact import assert_identical, assert_solves, sample

SIDE = 12
CHAIN = np.eye(SIDE, k=1) + np.eye(SIDE, k=-1)
HUBS = np.equal.outer(np.arange(SIDE**2), np.arange(SIDE**2) // SIDE * SIDE)
# With the colours that greedy colouring can need: one for each local within two ties.
PATTERNS = {
    "independent": (np.eye(SIDE**2), 1),
    "chain": (np.eye(SIDE**2, k=1), 5),
    "lattice": (np.kron(CHAIN, np.eye(SIDE)) + np.kron(np.eye(SIDE), CHAIN), 13),
    "nested": (HUBS, 2),
}


def precision(pattern, rng):
    ties = pattern * rng.uniform(0.5, 1, pattern.shape)
    return ties + ties.T + np.diag(1 + (ties + ties.T).sum(1))


@pytest.mark.parametrize("name", PATTERNS)
def test_a_few_gradients_give_a_sparse_hessian(name, rng):
    pattern, most = PATTERNS[name]
    matrix = precision(pattern, rng)
    ties = find_ties(lambda moved: matrix[moved].sum(0), np.arange(len(matrix)), 64, rng)
    assert ties.n_colours <= most
    ordered, read = matrix[np.ix_(ties.columns, ties.columns)], np.zeros_like(matrix)
    for colour, (rows, moved, _) in enumerate(ties.readings):
        read[rows, moved] = read[moved, rows] = (ordered @ (ties.colours == colour))[rows]
    np.testing.assert_allclose(read, ordered)


@pytest.mark.parametrize("constraints", [0, 1, 3])
def test_the_factors_agree_with_dense_algebra(constraints, rng):
    sparse = precision(PATTERNS["lattice"][0], rng)
    rows, entries = rng.normal(size=(constraints, len(sparse))), np.nonzero(np.tril(sparse))
    algebra, dense = Constrained(Envelope.of(*entries), rows), sparse + rows.T @ rows
    matrices = np.zeros((len(sparse), algebra.size))
    matrices[:, algebra.envelope.places(*entries)] = sparse[entries]
    factors = algebra.factorise(matrices)
    inverse = algebra.solve(factors, algebra.solve(factors, np.eye(len(dense))), transposed=True)
    np.testing.assert_allclose(inverse, np.linalg.inv(dense), atol=1e-12)
    np.testing.assert_allclose(2 * algebra.log_det(factors), np.linalg.slogdet(dense)[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "build", [many.counts, many.non_centred_walk, many.unnormalised_effects, many.ring_of_areas]
)
def test_a_large_model_is_solved(build):
    case = build()
    idata = sample(case.model, 1000, chains=1, compute_convergence_checks=False)
    assert "is integrated out" in idata["sample_stats"].attrs["structure"]
    assert_solves(idata, case)


def test_it_resumes_keeps_levels_and_starts_from_a_result(tmp_path):
    case = problems.multilevel(many.SIZE)
    options = {"keep_levels": True, "compute_convergence_checks": False, "draws": 500}
    whole, path = sample(case.model, **options), tmp_path / "run.npz"
    assert_solves(whole, case)
    assert whole["levels"]["effect"].shape[-1] == many.SIZE
    with pytest.warns(pm_aims.AIMSWarning, match="max_evaluations"):
        sample(case.model, checkpoint=path, max_evaluations=20_000, **options)
    assert_identical(sample(case.model, checkpoint=path, **options), whole)
    assert_solves(sample(case.model, start=whole, **options), case)


def test_locals_with_several_modes_give_a_warning(rng):
    with pm.Model() as model:
        x = pm.Normal("x", 0.2, pm.HalfNormal("scale"), shape=many.SIZE)
        pm.Normal("y", x**2, 0.3, observed=rng.normal(size=many.SIZE) ** 2)
    with pytest.warns(pm_aims.AIMSWarning, match="several modes in 'x'"):
        idata = sample(model, 200, chains=1, compute_convergence_checks=False)
    assert pm_aims.log_evidence(idata).se == np.inf


def test_a_large_dense_model_is_refused(rng):
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, pm.HalfNormal("scale"), shape=many.SIZE)
        pm.Normal("y", rng.normal(size=(50, many.SIZE)) @ beta, 1, observed=np.zeros(50))
    with pytest.raises(ValueError, match="too many of 'beta' act on each other"):
        sample(model)
    with pytest.raises(ValueError, match="limit of 500"):
        sample(model, kernel=pm_aims.RandomWalk())
    with pytest.raises(ValueError, match="limit of 500"):
        pm_aims.AIMS(model=model)


@pytest.mark.slow
@pytest.mark.parametrize(("players", "games", "collapsed"), [(60, 200, False), (200, 300, True)])
def test_locals_with_many_ties_for_their_number_are_left_in(players, games, collapsed, rng):
    home, away = rng.integers(players, size=(2, games))
    with pm.Model() as model:
        skill = pm.Normal("skill", 0, pm.LogNormal("spread", -1, 0.2), shape=players)
        pm.Bernoulli("won", logit_p=skill[home] - skill[away], observed=rng.random(games) < 0.5)
    idata = sample(model, 200, chains=1, compute_convergence_checks=False)
    assert ("integrated out" in idata["sample_stats"].attrs["structure"]) == collapsed


@pytest.mark.usefixtures("overflow_allowed")
def test_an_undefined_gradient_is_no_boundless_summit(rng):
    """A probit's gradient is NaN where its probability rounds to one."""
    size = 40

    def slopes(x):
        return -x, np.where(x[:, :1] > 5, np.nan, 0 * x)

    target = FunctionTarget(
        1 + size,
        lambda n, rng: rng.normal(size=(n, 1 + size)),
        lambda x: stats.norm.logpdf(x).sum(1),
        lambda x: np.zeros(len(x)),
        slopes=slopes,
        hints=Hints(locals=Locals(np.arange(1, 1 + size), np.empty((0, 1 + size)))),
    )
    meter = Meter(target)
    usual, blind = set_up(meter, POSSIBLE, None, rng).marginal(meter).log_density(np.c_[[0.0, 6.0]])
    assert usual == pytest.approx(stats.norm.logpdf(0), abs=1e-4)
    assert blind < usual
