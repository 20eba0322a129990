"""Small models with discrete latent variables, and their exact answers."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from example_models.case import Case
from example_models.shapes import mixture_answers

Y = np.array([-4.1, -3.6, -3.9, 0.2, -0.3, 0.4, 4.2, 3.7])
NOISE, SPREAD, PARTS = 0.4, 4.0, 3


def answers(centres, coupling=0.0):
    """Return the log evidence and moments of the mixture, by enumerating every labelling of `Y`.

    Given the labels, the means and weights are conjugate. `centres` are the prior means, and
    `coupling` is the log weight of each pair of neighbouring observations that share a label.
    """
    labels = np.array(list(itertools.product(range(PARTS), repeat=len(Y))))
    members = labels[:, None] == np.arange(PARTS)[:, None]
    counts, sums = members.sum(2), members @ Y
    precisions, pulls = SPREAD**-2 + counts / NOISE**2, centres / SPREAD**2 + sums / NOISE**2
    log_w = (pulls**2 / precisions - centres**2 / SPREAD**2 - np.log(precisions * SPREAD**2)).sum(1)
    log_w = log_w / 2 + stats.norm.logpdf(Y, 0, NOISE).sum()
    log_w += special.gammaln(1 + counts).sum(1) - np.log(special.poch(PARTS, len(Y)))
    log_w += coupling * (labels[:, 1:] == labels[:, :-1]).sum(1)
    shares = (1 + counts) / (PARTS + len(Y))
    return mixture_answers(
        log_w,
        mu=(pulls / precisions, precisions**-0.5),
        w=(shares, np.sqrt(shares * (1 - shares) / (PARTS + len(Y) + 1))),
        z=(labels, 0.0),
    )


def _weights_and_means(centres):
    """Add the mixture's weights and means to the current model, and return them."""
    mu = pm.Normal("mu", pm.Data("centres", centres), SPREAD, shape=PARTS)
    return pm.Dirichlet("w", np.ones(PARTS)), mu


def mixture(centres=(0.0, 0.0, 0.0)):
    """A `NormalMixture` of three components, whose labels PyMC sums out.

    With equal `centres` it has six symmetric modes. The exact answer comes from enumeration.
    """
    with pm.Model() as model:
        w, mu = _weights_and_means(np.array(centres))
        pm.Deterministic("first", w[0] * mu[0])
        pm.NormalMixture("y", w, mu, NOISE, observed=Y)
    log_z, moments = answers(np.array(centres))
    return Case(model, log_z, {name: moments[name] for name in ("mu", "w")})


def labelled(centres=(0.0, 0.0, 0.0), coupling=0.0):
    """The model of `mixture` with an explicit label for each observation.

    A `coupling` makes neighbouring labels dependent, so that they cannot be summed out one by one.
    The exact answer comes from enumeration.
    """
    with pm.Model() as model:
        w, mu = _weights_and_means(np.array(centres))
        z = pm.Categorical("z", w, shape=len(Y))
        pm.Normal("y", mu[z], NOISE, observed=Y)
        if coupling:
            pm.Potential("neighbours", coupling * pt.eq(z[1:], z[:-1]))
    log_z, moments = answers(np.array(centres), coupling)
    return Case(model, log_z, {name: moments[name] for name in ("mu", "w", "z")})


def counts(seen, rate_scale=5.0):
    """Unknown numbers of animals at several sites, where each animal is seen with probability 1/2.

    The numbers are integers with no upper bound. The counts that are seen are Poisson with half the
    rate, so the model is conjugate.
    """
    with pm.Model() as model:
        n = pm.Poisson("n", pm.Gamma("rate", 4, 4 / pm.Data("scale", rate_scale)), shape=len(seen))
        pm.Binomial("y", n, 0.5, observed=pm.Data("seen", seen))
    shape, slope = 4 + seen.sum(), 4 / rate_scale + len(seen) / 2
    log_z = 4 * np.log(4 / rate_scale) - shape * np.log(slope) - np.log(2) * seen.sum()
    log_z += special.gammaln(shape) - special.gammaln(4) - special.gammaln(seen + 1).sum()
    mean, sd = shape / slope, np.sqrt(shape) / slope
    unseen = seen + mean / 2, np.sqrt(mean / 2 + sd**2 / 4)
    return Case(model, log_z, {"rate": (mean, sd), "n": unseen})
