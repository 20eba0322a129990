"""A normalised prior density, with draws that follow it.

PyMC's forward draws and its log density agree for most priors. They do not where a transform cuts
the support (ordered variables), or where a density lacks its constant (LKJ, CustomDist). There
the density is the authority, as it is for NUTS: those variables and their parents are sampled
from it and its mass is measured, and the other variables are drawn forwards from them. If
those draws then fail a test against the density, every variable is sampled from it.
"""

from collections.abc import Callable, Collection
from typing import Protocol

import numpy as np
from numpy.random import Generator

from pymc_aims.arrays import Array, robust_spread
from pymc_aims.model import support
from pymc_aims.model.batched import RowError
from pymc_aims.model.graphs import Graphs, transform_names
from pymc_aims.model.invariance import strays

PILOT = 1000  # draws that show whether the prior's draws can be trusted
PUSH, PRESSED = 1.3, 0.01  # draws are pushed out by the first; the second is the share that may die
EXTREME = 50.0  # a logarithm under this is far from the end of even single precision
RARE = 0.002  # share of faulty draws too small to move the evidence


class Normalised(Protocol):
    """A density whose mass has been measured, and that can now be drawn from."""

    @property
    def log_mass(self) -> float: ...

    @property
    def log_mass_se(self) -> float: ...

    def draw(self, n: int, rng: Generator) -> Array: ...


# From a log density, rough draws (NaN allowed) and the lattice mask.
Normaliser = Callable[[Callable[[Array], Array], Array, Array], Normalised]


class UndrawableError(ValueError):
    """The prior has no draws."""


class LogDensity:
    """The summed priors of the named variables. Whatever is not finite counts as zero density."""

    def __init__(self, graphs: Graphs, names: Collection[str], context: Array) -> None:
        self.columns, self.context = graphs.layout.mask(names), context
        groups = support.stages(graphs.model, names)
        self.stages = [graphs.compile([graphs.total(group)]) for group in groups]

    def embedded(self, x: Array) -> Array:
        """Whole flat vectors: `x` in the named variables' columns, the context in the others."""
        if self.columns.all():
            return x
        full = np.tile(self.context, (len(x), 1))
        full[:, self.columns] = x
        return full

    def __call__(self, x: Array) -> Array:
        full = self.embedded(x)
        total = np.where(np.isfinite(x).all(1), 0.0, -np.inf)
        for stage in self.stages:
            alive = np.flatnonzero(total > -np.inf)
            if len(alive):
                values = stage(full if len(alive) == len(x) else full[alive])[:, 0]
                total[alive] += np.where(np.isfinite(values), values, -np.inf)
        return total


class Forward:
    """Draws the named variables from their distributions, given the others."""

    def __init__(self, graphs: Graphs, names: Collection[str]) -> None:
        self.columns = graphs.layout.mask(names)
        self.function = graphs.compile(graphs.draws(names))

    def __call__(self, full: Array, rng: Generator) -> Array:
        """A draw for each row of `full`.

        Where a generator raises, the row is infinite if its arithmetic overflowed, and otherwise
        NaN: a parent has a value that the generator does not allow.
        """
        try:
            return self.function(full, rng)
        except RowError as error:
            if len(full) == 1:
                overflowed = isinstance(error.__cause__, ArithmeticError)
                return np.full((1, self.columns.sum()), np.inf if overflowed else np.nan)
            return np.vstack([self(row[None], rng) for row in full])


def _refuse_improper(graphs: Graphs, names: Collection[str]) -> None:
    for rv in graphs.model.free_RVs:
        if rv.name in names and (kind := support.improper(rv)):
            raise UndrawableError(
                f"AIMS starts from prior draws, but {rv.name!r} has an improper prior ({kind}). "
                "Give it a proper prior, such as a wide Normal."
            )


def _refuse_undrawable(graphs: Graphs, names: Collection[str], context: Array) -> None:
    """Find the first variable that cannot be drawn, and say so."""
    ordered = [slot.name for slot in graphs.layout if slot.name in names]
    for count, name in enumerate(ordered, 1):
        try:
            Forward(graphs, ordered[:count]).function(context[None], np.random.default_rng(0))
        except Exception as error:
            raise UndrawableError(
                f"AIMS starts from prior draws, but {name!r} cannot be drawn from its prior. "
                "Give it valid parameters; give a CustomDist a `random` or `dist` function."
            ) from error.__cause__ or error


def _unvouched(graphs: Graphs, names: Collection[str], pilot: Array, dead: Array) -> set[str]:
    """The variables whose draws may not follow their density, with their parents."""
    model, suspects = graphs.model, []
    sound = np.ones(len(pilot), bool)  # rows in which nothing has overflowed so far
    for rv, slot in zip(model.free_RVs, graphs.layout, strict=True):
        values = pilot[:, slot.span]
        sound &= ~np.isinf(values).any(1)
        excluded = sound & np.isnan(values).any(1)
        sound &= ~excluded
        links = transform_names(model.rvs_to_transforms[rv])
        cut = links not in ([], ["simplex"]) and excluded.mean() > RARE  # a zero share gives NaN
        if rv.name in names and (cut or support.unvouched(model, rv)):
            suspects.append(rv)
    if not suspects and np.isfinite(pilot).all() and dead.mean() > RARE:
        return set(names)  # some parent takes values that its child does not allow
    above = [parent for rv in suspects for parent in support.parents(model, rv)]
    return {rv.name for rv in suspects + above if rv.name in names}


class Prior:
    """The prior of the named variables, given that the others are held at `context` (dim,).

    Attributes
    ----------
    exact : bool
        Whether draws follow the density everywhere. They do not if some overflow.
    problem : UndrawableError or None
        Why there are no draws.
    log_mass_se : float
        The error of the density's log normalising constant; NaN if the prior is improper.
    """

    def __init__(
        self, graphs: Graphs, names: Collection[str], context: Array, normalise: Normaliser
    ) -> None:
        self.density = LogDensity(graphs, names, context)
        self.layout = graphs.layout
        self.problem: UndrawableError | None = None
        self.block: tuple[Array, Normalised] | None = None
        self.forward: Forward | None = None
        self.exact, self.log_mass, self.log_mass_se = False, 0.0, 0.0
        self.overflowing = np.zeros(self.density.columns.sum(), bool)
        # Jointly imputed values have no prior term. They get a stand-in, which the likelihood
        # gives back: the posterior and the evidence stay as they are.
        imputed = {rv.name for rv in graphs.model.free_RVs if support.jointly_imputed(rv)}
        self.imputed = graphs.layout.mask(imputed)[self.density.columns]
        self.centre, self.width = np.zeros(self.imputed.sum()), np.ones(self.imputed.sum())
        try:
            _refuse_improper(graphs, names)
            self._prepare_draws(graphs, names, normalise)
        except UndrawableError as problem:
            self.problem = problem
            if any(support.improper(rv) for rv in graphs.model.free_RVs if rv.name in names):
                self.log_mass_se = np.nan

    def _prepare_draws(self, graphs: Graphs, names: Collection[str], normalise: Normaliser) -> None:
        context, columns = self.density.context, self.density.columns
        rng, pilot = np.random.default_rng(0), np.tile(context, (PILOT, 1))
        try:
            self.forward = Forward(graphs, names)
            self.forward.function(pilot[:1], rng)
        except Exception:
            if self.forward is None or not np.isfinite(self.forward(pilot[:20], rng)).any():
                _refuse_undrawable(graphs, names, context)
                raise
        pilot[:, columns] = self.forward(pilot, rng)
        if self.imputed.any():
            values = pilot[:, columns][:, self.imputed]
            self.centre, self.width = np.nanmedian(values, axis=0), robust_spread(values)
        dead = self.density(pilot[:, columns]) == -np.inf
        if block := _unvouched(graphs, names, pilot, dead):
            self._draw_by_density(graphs, block, set(names) - block, pilot, normalise)
        x = self.draw(PILOT, rng)
        self.overflowing = (~np.isfinite(x)).any(0)
        self.exact = bool((~np.isfinite(x).all(1)).mean() <= RARE) and not self.imputed.any()
        forwards = [graphs.layout.mask([name])[columns] for name in sorted(set(names) - block)]
        forwards = [mask for mask in forwards if mask.any()]
        if self.exact and forwards and strays(x, self.density, forwards, rng):
            self._draw_by_density(graphs, set(names), set(), self.density.embedded(x), normalise)

    def _draw_by_density(
        self, graphs: Graphs, block: set[str], rest: set[str], pilot: Array, normalise: Normaliser
    ) -> None:
        """Sample `block` from its density and measure its mass. The `rest` is drawn forwards."""
        mask = graphs.layout.mask(block)
        density = LogDensity(graphs, block, self.density.context) if rest else self.density
        try:
            normalised = normalise(density, pilot[:, mask], graphs.layout.lattice[mask])
        except ValueError as error:
            raise UndrawableError(
                f"AIMS starts from prior draws, but could not sample the prior density of "
                f"{', '.join(map(repr, sorted(block)))}. Check that it is proper and finite."
            ) from error
        self.block, self.forward = (mask, normalised), Forward(graphs, rest) if rest else None
        self.log_mass, self.log_mass_se = normalised.log_mass, normalised.log_mass_se

    def symptoms(self, x: Array) -> tuple[str, ...]:
        """Whether posterior draws `x` press against the end of the floating-point numbers."""
        pressed, extreme = [], self.overflowing & (np.abs(x) > EXTREME)
        for slot in (slot for slot in self.layout if not slot.discrete):
            own = self.layout.mask([slot.name])[self.density.columns] & extreme
            if own.any() and (self.density(np.where(own, PUSH * x, x)) == -np.inf).mean() > PRESSED:
                pressed.append(slot.name)
        return tuple(
            f"The posterior of {name!r} reaches values that overflow or underflow, and is cut off "
            "there: give it a less extreme prior."
            for name in pressed
        )

    def log_stand_in(self, x: Array) -> Array | float:
        """The Cauchy log density that stands in for the prior of jointly imputed values."""
        if not self.imputed.any():
            return 0.0
        scores = (x[:, self.imputed] - self.centre) / self.width
        return -np.log(np.pi * self.width * (1 + scores**2)).sum(1)

    def log_density(self, x: Array) -> Array:
        total = self.density(x) - self.log_mass + self.log_stand_in(x)
        return np.where(np.isnan(total), -np.inf, total)

    def draw(self, n: int, rng: Generator) -> Array:
        if self.problem is not None:
            raise self.problem
        full = np.tile(self.density.context, (n, 1))
        if self.block is not None:
            full[:, self.block[0]] = self.block[1].draw(n, rng)
        if self.forward is not None:
            full[:, self.forward.columns] = self.forward(full, rng)
        x = np.ascontiguousarray(self.layout.spread(full, rng)[:, self.density.columns])
        x[:, self.imputed] = self.centre + self.width * rng.standard_cauchy((n, len(self.centre)))
        return x
