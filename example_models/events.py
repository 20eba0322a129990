"""Rare events under a prior, with exact probabilities.

Each function returns a model, a margin and the event's probability. The event is that every element
of the margin is positive.
"""

import pymc as pm
import pytensor.tensor as pt
from scipy import integrate, stats


def linear_10():
    """A half-space in ten standard normals, placed so that its probability is 1e-9."""
    with pm.Model() as model:
        margin = pm.Normal("u", shape=10).sum() / 10**0.5 - stats.norm.isf(1e-9)
    return model, margin, 1e-9


def curved_10():
    """A region in ten standard normals, bounded by a paraboloid that bends away from the origin.

    A linear approximation overestimates it. The exact probability is an integral over the squared
    radius of the other nine coordinates.
    """
    with pm.Model() as model:
        u = pm.Normal("u", shape=10)
    chance = stats.chi2(9).expect(lambda square: stats.norm.sf(3.5 + 0.1 * square))
    return model, u[0] - 3.5 - 0.1 * (u[1:] ** 2).sum(), chance


def deceptive_2():
    """The union of two half-planes in two standard normals, whose probability has a closed form.

    Near the origin, the margin points to the less probable half-plane. The margin of the other,
    which holds nearly all the probability, takes over only close to its boundary.
    """
    with pm.Model() as model:
        u = pm.Normal("u", shape=2)
    margin = pt.maximum(0.1 * (u[0] - 5), 5 * (u[1] - 4))
    return model, margin, 1 - stats.norm.cdf(5) * stats.norm.cdf(4)


def load_and_strength():
    """A Gumbel load exceeds a gamma strength.

    Neither variable is normal on its unconstrained scale. The exact probability comes from
    quadrature over the strength.
    """
    with pm.Model() as model:
        margin = pm.Gumbel("load", 1, 0.2) - pm.Gamma("strength", 40, 8)
    terms = stats.gumbel_r(1, 0.2).sf, stats.gamma(40, scale=1 / 8).pdf
    return model, margin, integrate.quad(lambda s: terms[0](s) * terms[1](s), 0, 12, epsabs=0)[0]


def ordered_7():
    """Seven independent Student-t variables are in increasing order.

    Six margins must be positive together. By symmetry, the probability is 1 / 7!.
    """
    with pm.Model() as model:
        mu = pm.StudentT("mu", 5, shape=7)
    return model, mu[1:] - mu[:-1], 1 / 5040


def series_60():
    """Any one of thirty independent normal sums exceeds 5 in absolute value.

    The event has sixty separate regions. Its probability has a closed form.
    """
    with pm.Model() as model:
        sums = pm.Normal("u", shape=(30, 2)).sum(1) / 2**0.5
    return model, abs(sums).max() - 5, 1 - (1 - 2 * stats.norm.sf(5)) ** 30


def counts_20():
    """At least ten of twenty parts break, which has a binomial probability.

    The variables are discrete, so the margin has no gradient.
    """
    with pm.Model() as model:
        margin = pm.Bernoulli("broken", 0.1, shape=20).sum() - 9.5
    return model, margin, stats.binom.sf(9, 20, 0.1)


def gumbel_1():
    """A Gumbel load exceeds its own upper 1e-8 quantile.

    The tail is far longer than draws from the prior suggest.
    """
    with pm.Model() as model:
        margin = pm.Gumbel("load", 1, 0.2) - stats.gumbel_r.isf(1e-8, 1, 0.2)
    return model, margin, 1e-8


def contaminated_1():
    """A load from a mixture of two normals exceeds 5, which has a closed-form probability.

    Most of the probability comes from a wide component that is too rare to appear in prior draws.
    """
    with pm.Model() as model:
        margin = pm.NormalMixture("load", [1 - 1e-5, 1e-5], [0, 0], [1, 10]) - 5
    return model, margin, 1e-5 * stats.norm.sf(0.5) + stats.norm.sf(5)


def accident_2():
    """A normal load exceeds a limit, which in practice takes an accident of probability 1e-6.

    The margin gives no sign of the accident until it happens. The probability is the product of the
    accident's and a normal tail's; the rest is negligible.
    """
    with pm.Model() as model:
        margin = 10 * pm.Bernoulli("accident", 1e-6) + pm.Normal("load") - 9
    return model, margin, 1e-6 * stats.norm.sf(-1)


EVENTS = {
    each.__name__: each
    for each in (
        linear_10,
        curved_10,
        deceptive_2,
        load_and_strength,
        ordered_7,
        series_60,
        counts_20,
        gumbel_1,
        contaminated_1,
        accident_2,
    )
}
