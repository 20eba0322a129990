"""A Markov chain of labels is summed out however it is written, and its states are drawn back."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from example_models.case import Case
from example_models.shapes import gauss_legendre_grid, mixture_answers
from pymc_aims.discrete.elimination import LabelChain
from tests.exact import SIGMAS, assert_solves, sample

STEPS = 50


def transitions(stay, count):
    return stay * np.eye(count) + (1 - stay) / (count - 1) * (1 - np.eye(count))


def by_potential(table, count):
    state = pm.DiscreteUniform("state", 0, count - 1, shape=STEPS)
    moves = pt.log(table)[state[:-1], state[1:]].sum()
    pm.Potential("moves", moves + (STEPS - 1) * np.log(count))
    return state


def by_scan(table, count):
    def chain(table, size):
        def step(last, table):
            new = pm.Categorical.dist(table[last])
            return new, pm.pytensorf.collect_default_updates(inputs=[last, table], outputs=[new])

        first = pt.zeros((), "int64")
        return pytensor.scan(step, outputs_info=first, non_sequences=table, n_steps=STEPS)[0]

    return pm.CustomDist("state", table, dist=chain, shape=STEPS)


def by_extras(table, count):
    extras = pytest.importorskip("pymc_extras.distributions")
    first = pm.Categorical.dist(np.ones(count) / count)
    return extras.DiscreteMarkovChain("state", P=table, init_dist=first, shape=STEPS)


def regimes(write, count):
    """Return a hidden Markov model, solved by the forward-backward algorithm on a grid."""
    rng = np.random.default_rng(0)
    y = rng.normal(2.0 * (np.arange(STEPS) // 7 % count))
    with pm.Model() as model:
        state = write(transitions(pm.Uniform("stay"), count), count)
        pm.Deterministic("seventh", state[7])
        pm.Normal("y", 2.0 * state, observed=y)
    log_w, stay = gauss_legendre_grid((0, 1), n=200)
    tables, fits = (
        transitions(stay[:, None, None], count),
        stats.norm.pdf(y[:, None], 2 * np.r_[:count]),
    )
    past = (tables[:, 0] if write is by_scan else np.ones((200, count)) / count) * fits[0]
    future = np.ones((200, count))
    for each in fits[1:8]:
        past = np.einsum("ni,nij->nj", past, tables) * each
    for each in fits[:7:-1]:
        future = np.einsum("nij,nj->ni", tables, future * each)
    log_w = (log_w[:, None] + np.log(past * future)).ravel()
    parts = {"stay": (stay.repeat(count), 0.0), "seventh": (np.tile(np.r_[:count], 200), 0.0)}
    return Case(model, *mixture_answers(log_w, **parts))


@pytest.mark.filterwarnings("ignore:Scan return signature")
@pytest.mark.parametrize("count", [2, 4])
@pytest.mark.parametrize("write", [by_potential, by_scan, by_extras])
def test_a_chain_is_summed_out(write, count):
    case = regimes(write, count)
    idata = sample(case.model)
    assert idata["sample_stats"].attrs["structure"] == "'state' is summed out"
    assert_solves(idata, case)


def test_several_chains_of_second_order_may_run_down_the_first_axis(rng):
    weights, y = rng.normal(size=(2, 2, 2)), rng.normal(size=(5, 2))
    with pm.Model() as model:
        state = pm.Bernoulli("state", 0.4, shape=(5, 2))
        pm.Potential("moves", pt.as_tensor(weights)[state[:-2], state[1:-1], state[2:]])
        pm.Normal("y", state + pm.Normal("bias"), observed=y)
    paths = np.indices((2,) * 10).reshape(5, 2, -1).transpose(2, 0, 1)
    own = weights[paths[:, :-2], paths[:, 1:-1], paths[:, 2:]].sum((1, 2))
    own += stats.bernoulli.logpmf(paths, 0.4).sum((1, 2))
    own += stats.multivariate_normal.logpdf((y - paths).reshape(-1, 10), cov=np.eye(10) + 1)
    idata = sample(model)
    assert idata["sample_stats"].attrs["structure"] == "'state' is summed out"
    assert_solves(idata, Case(model, *mixture_answers(own, state=(paths, 0.0))))


@pytest.mark.usefixtures("overflow_allowed")
@pytest.mark.parametrize(("count", "order"), [(3, 0), (2, 1), (4, 1), (2, 2)])
def test_elimination_agrees_with_every_assignment(count, order, rng):
    chain, n = LabelChain(np.arange(5), count, order), 20_000
    table = rng.normal(size=(5, count ** (order + 1)))
    table[2, 1] = -np.inf
    paths = np.indices((count,) * 5).reshape(5, -1).T
    logps = table[np.arange(5), chain.windows(paths)].sum(1)
    total = chain.log_sums(variable := pt.tensor(shape=table.shape, dtype="float64")).sum()
    value, gradient = pytensor.function(
        [variable], [total, pt.grad(total, variable)], "FAST_COMPILE"
    )(table)
    np.testing.assert_allclose([value, *chain.log_total(table[None])], special.logsumexp(logps))
    np.testing.assert_allclose(gradient.sum(1), 1)
    drawn = chain.draw(np.tile(table, (n, 1, 1)), rng) @ count ** np.arange(5)[::-1]
    expected = n * special.softmax(logps)
    errors = np.bincount(drawn, minlength=len(paths)) - expected
    assert (np.abs(errors) <= SIGMAS * np.sqrt(expected + (expected > 0))).all()
