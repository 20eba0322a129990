"""Blocks whose posteriors have several modes.

Every exact answer comes from a fine grid over one or two variables. A docstring says so if other
variables are first integrated out analytically.
"""

from dataclasses import replace

import numpy as np
import pymc as pm
from numpy.random import Generator
from scipy import stats

from example_models.composed.answers import Answer, Block, on_grid


def squared(rng: Generator) -> Answer:
    """A variable whose square is observed, which gives two modes of opposite sign.

    The prior favours one mode, and a rough direct reading favours the other.
    """
    root, centre, noise = rng.uniform(1, 2.5), rng.uniform(0, 1.6), rng.uniform(0.05, 0.4)
    reading = -centre + rng.normal(0, 0.2)
    x = pm.Normal("x", centre, 1)
    pm.Normal("square", x**2, noise, observed=root**2)
    pm.Normal("rough", x, 1, observed=reading)
    g = np.linspace(-5, 5, 20_001)
    log_joint = stats.norm.logpdf([g - centre, g - reading]).sum(0)
    return on_grid("x", g, log_joint + stats.norm.logpdf(root**2, g**2, noise))


def cubic(rng: Generator) -> Answer:
    """An observed cubic of a variable, whose three roots the off-centre prior weights unequally."""
    centre, value, noise = rng.uniform(-1.5, 1.5), rng.uniform(-1.5, 1.5), rng.uniform(0.03, 0.3)
    x = pm.Normal("x", centre, 1.5)
    pm.Normal("y", x**3 - 3 * x, noise, observed=value)
    g = np.linspace(-4, 4, 20_001)
    log_joint = stats.norm.logpdf(g, centre, 1.5) + stats.norm.logpdf(value, g**3 - 3 * g, noise)
    return on_grid("x", g, log_joint)


def two_ranges(rng: Generator) -> Answer:
    """A source that is located by its distances from two stations.

    It may be north or south of the line between them, which gives two modes.
    """
    stations, centre = np.array([-2.0, 2.0]), rng.uniform(0, 2.5)
    ranges, reading = np.hypot(stations - rng.uniform(-0.5, 0.5), 3), -centre + rng.normal(0, 0.3)
    east, north = pm.Normal("east", 0, 1.5), pm.Normal("north", centre, 1.5)
    pm.Normal("ranges", pm.math.sqrt((east - stations) ** 2 + north**2), 0.1, observed=ranges)
    pm.Normal("rough", north, 1.5, observed=reading)
    n, e = np.linspace(-5, 5, 2001), np.linspace(-2, 2, 401)
    log_joint = stats.norm.logpdf([n - centre, n - reading], 0, 1.5).sum(0)[:, None]
    log_joint = log_joint + stats.norm.logpdf(e, 0, 1.5)
    for station, distance in zip(stations, ranges, strict=True):
        log_joint += stats.norm.logpdf(distance, np.hypot(e - station, n[:, None]), 0.1)
    return on_grid("north", n, log_joint, e[1] - e[0])


def two_laboratories(rng: Generator) -> Answer:
    """A location with Cauchy measurements in two clusters, each of which gives a mode."""
    y = np.repeat([rng.uniform(-1, 1), rng.uniform(5, 9)], 3) + rng.normal(0, 0.15, 6)
    pm.Cauchy("y", pm.Normal("x", 0, 5), 0.2, observed=y)
    g = np.linspace(-20, 25, 45_001)
    log_joint = stats.norm.logpdf(g, 0, 5) + stats.cauchy.logpdf(y[:, None], g, 0.2).sum(0)
    return on_grid("x", g, log_joint)


def exchangeable_means(rng: Generator) -> Answer:
    """A mixture of two normals, whose means can be swapped to give a second mode."""
    y = rng.normal(rng.choice([-1.0, rng.uniform(1, 3)], 30), 0.6)
    means = pm.Normal("means", 0, 3, shape=2)
    pm.Deterministic("first", means[0])
    pm.NormalMixture("y", [0.5, 0.5], means, 0.6, observed=y)
    g = np.linspace(-4, 6, 501)
    each, prior = stats.norm.pdf(y, g[:, None], 0.6), stats.norm.logpdf(g, 0, 3)
    log_joint = np.log((each[:, None] + each) / 2).sum(-1) + prior[:, None] + prior
    return on_grid("first", g, log_joint, g[1] - g[0])


def _remote_root_settings(rng: Generator, size: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return a prior mean and a rough reading for a standard normal whose square is about 4.

    The basin of the root at −2 then holds 2% to 6% of the prior, and the root itself 5% to 95%
    of the posterior.
    """
    centre = rng.uniform(1.55, 2.05, size)
    return centre, -centre + rng.uniform(-0.7, 0.7, size)


def _log_joint_of_root(grid: np.ndarray, centre: float, reading: float) -> np.ndarray:
    """Return the log density of the prior and of the rough reading, on the grid."""
    return stats.norm.logpdf([grid - centre, grid - reading]).sum(0)


def remote_roots(rng: Generator) -> Answer:
    """From 1 to 14 independent variables with two roots each, so that the modes multiply."""
    return _observed_squares(*_remote_root_settings(rng, int(rng.choice([1, 2, 3, 5, 14]))))


def _observed_squares(centres: np.ndarray, readings: np.ndarray) -> Answer:
    """Add independent variables whose squares are observed to be 4, and return their answer."""
    x = pm.Normal("x", centres, 1)
    pm.Deterministic("first", x[0])
    pm.Normal("square", x**2, 0.2, observed=np.full(len(centres), 4.0))
    pm.Normal("rough", x, 1, observed=readings)
    g = np.linspace(-4, 4, 8001)
    first, *others = (
        on_grid("first", g, _log_joint_of_root(g, *each) + stats.norm.logpdf(4, g**2, 0.2))
        for each in zip(centres, readings, strict=True)
    )
    return replace(first, log_z=first.log_z + sum(each.log_z for each in others))


def root_in_an_array(rng: Generator) -> Answer:
    """An array of 16 variables with observed squares, of which only the first has two modes.

    The array is large enough for the Laplace approximation, which would keep only one mode.
    """
    centre, reading = _remote_root_settings(rng)
    centres, readings = np.r_[centre, np.full(15, 5.0)], np.r_[reading, np.full(15, 2.0)]
    return _observed_squares(centres, readings)


def root_of_a_hierarchy(rng: Generator) -> Answer:
    """A variable whose square is the mean of a centred hierarchy, so each mode has a funnel.

    The exact answer integrates the effects analytically.
    """
    (centre, reading), groups = _remote_root_settings(rng), int(rng.choice([6, 10, 40]))
    y = rng.normal(4, np.hypot(rng.uniform(0, 0.7), 0.5), groups)
    x = pm.Normal("x", centre, 1)
    effects = pm.Normal("effects", x**2, pm.HalfNormal("tau", 0.5), shape=groups)
    pm.Normal("y", effects, 0.5, observed=y)
    pm.Normal("rough", x, 1, observed=reading)
    g, tau = np.linspace(-4, 4, 2001), np.arange(0.005, 3, 0.01)
    variance = tau**2 + 0.25
    squares = ((y - g[:, None] ** 2) ** 2).sum(1)[:, None]
    log_like = -squares / variance / 2 - groups / 2 * np.log(2 * np.pi * variance)
    log_joint = log_like + stats.halfnorm.logpdf(tau, 0, 0.5)
    return on_grid("x", g, log_joint + _log_joint_of_root(g, centre, reading)[:, None], 0.01)


def mirrored_pair(rng: Generator) -> Answer:
    """Two variables that can change sign only together, and are correlated within each mode.

    The exact answer integrates the second variable analytically.
    """
    centre, reading = _remote_root_settings(rng)
    a, b = pm.Normal("a", centre, 1), pm.Normal("b", 0, 1.5)
    pm.Normal("square", a**2, 0.3, observed=4.0)
    pm.Normal("product", a * b, 0.1, observed=3.0)
    pm.Normal("rough", a, 1, observed=reading)
    g = np.linspace(-4, 4, 8001)
    log_like = stats.norm.logpdf(4, g**2, 0.3) + stats.norm.logpdf(3, 0, np.hypot(1.5 * g, 0.1))
    return on_grid("a", g, log_like + _log_joint_of_root(g, centre, reading))


def integer_roots(rng: Generator) -> Answer:
    """A count whose distance from a threshold is observed, which gives a mode on each side.

    The prior favours the upper mode, and a rough reading favours the lower.
    """
    mean = rng.uniform(300, 3000)
    sd = np.sqrt(mean)
    threshold, reading = mean - 1.7 * sd, mean - (3.4 + rng.uniform(-0.5, 0.5)) * sd
    count = pm.Poisson("count", mean)
    pm.Normal("distance", abs(count - threshold), 0.1 * sd, observed=2 * sd)
    pm.Normal("rough", count, sd, observed=reading)
    g = np.arange(int(mean + 8 * sd))
    log_like = stats.norm.logpdf(2 * sd, abs(g - threshold), 0.1 * sd)
    log_like += stats.norm.logpdf(reading, g, sd)
    return on_grid("count", g, log_like + stats.poisson.logpmf(g, mean))


def narrow_and_wide(rng: Generator) -> Answer:
    """A variable with two modes. The one far from the prior is up to 100 times narrower."""
    (centre, reading), steepness = _remote_root_settings(rng), 10 ** rng.uniform(0.5, 2)
    reading -= np.log(steepness) / 4
    x = pm.Normal("x", centre, 1)
    pm.Normal("y", (x**2 - 4) * pm.math.where(x < 0, steepness, 1), 0.8, observed=0.0)
    pm.Normal("rough", x, 1, observed=reading)
    g = np.linspace(-4, 4, 160_001)
    log_like = stats.norm.logpdf((g**2 - 4) * np.where(g < 0, steepness, 1), 0, 0.8)
    return on_grid("x", g, log_like + _log_joint_of_root(g, centre, reading))


def frequency(rng: Generator) -> Answer:
    """A wave that is sampled at almost regular times, so that its frequency has aliases."""
    times = np.arange(8) + rng.normal(0, 0.015, 8)
    y = rng.normal(np.cos(rng.uniform(1, 2.5) * times), 0.3)
    pm.Normal("y", pm.math.cos(pm.Exponential("omega", 0.3) * times), 0.3, observed=y)
    g = np.arange(0.0005, 60, 0.001)
    log_like = stats.norm.logpdf(y, np.cos(g[:, None] * times), 0.3).sum(1)
    return on_grid("omega", g, log_like + stats.expon.logpdf(g, scale=1 / 0.3))


MULTIMODAL: list[Block] = [
    squared,
    cubic,
    two_ranges,
    two_laboratories,
    exchangeable_means,
    remote_roots,
    root_in_an_array,
    root_of_a_hierarchy,
    mirrored_pair,
    integer_roots,
    narrow_and_wide,
    frequency,
]
