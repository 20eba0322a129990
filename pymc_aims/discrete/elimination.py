"""Sum out labels that are in a row, one after another, and draw them back in the other order.

A *table* holds a log weight for each label, at each assignment of it and of the `order` labels
before it. With an order of zero the labels are independent. Otherwise they are a Markov chain, and
this is the forward algorithm, with backward sampling (Frühwirth-Schnatter, 2006).

Tables have the shape (labels, count ** (order + 1)), with the label's own value running fastest.
Those of NumPy have a first axis of points too.
"""

from dataclasses import dataclass

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.random import Generator
from pytensor.graph import Variable
from scipy.special import logsumexp

from pymc_aims.utils.arrays import Array

FEW_STATES = 3  # up to which products of matrices, in pairs, are quicker than a loop over labels


def _log_sum_exp(terms: Variable, axis: int) -> Variable:
    """It has a gradient of zero, and not NaN, where all of the terms are impossible."""
    top = pytensor.gradient.disconnected_grad(terms.max(axis, keepdims=True))
    impossible = pt.eq(top, -np.inf)
    total = pt.exp(terms - pt.switch(impossible, 0.0, top)).sum(axis, keepdims=True)
    return (pt.log(total + impossible) + top).squeeze(axis)


@dataclass(frozen=True)
class LabelChain:
    """`places` lists the labels in their row's order. Each takes one of `count` values."""

    places: Array
    count: int
    order: int

    @property
    def states(self) -> int:
        """The assignments of the labels before one. Before the first, they are all zero."""
        return int(self.count**self.order)

    @property
    def colours(self) -> Array:
        """For each label. Those within a window of the row all differ."""
        return np.argsort(self.places) % (self.order + 1)

    @property
    def assignments(self) -> Array:
        """All those (any, order + 1) of a value to each colour."""
        return np.indices((self.count,) * (self.order + 1)).reshape(self.order + 1, -1).T

    def by_window(self, by_colour: Variable) -> Variable:
        """A table, from one whose columns are the `assignments`."""
        if not self.order:
            return by_colour
        index, width = np.arange(len(self.places)), self.order + 1
        powers = self.count ** np.arange(width)[::-1]
        colours = (index[:, None] + np.arange(width) - self.order) % width
        columns = powers[colours] @ self.assignments.T
        return by_colour.ravel()[index[:, None] * columns.shape[1] + columns]

    def log_sums(self, table: Variable) -> Variable:
        """Terms that add up to the log of the sum over all labels: one each, if independent."""
        if not self.order:
            return pt.logsumexp(table, axis=1)
        length = len(self.places)
        steps = table.reshape((length, self.states, self.count))
        first = pt.constant(np.where(np.arange(self.states) == 0, 0.0, -np.inf), dtype="float64")
        if self.states > FEW_STATES:

            def advanced(step: Variable, past: Variable) -> Variable:
                return _log_sum_exp((past[:, None] + step).reshape((self.count, self.states)), 0)

            steps = steps.astype("float64")
            return _log_sum_exp(pytensor.scan(advanced, steps, first, return_updates=False)[-1], 0)
        while length:
            if length % 2:
                first, steps = _log_sum_exp(first[:, None] + steps[0], 0), steps[1:]
            if length := length // 2:
                steps = _log_sum_exp(steps[::2, :, :, None] + steps[1::2, None], 2)
        return _log_sum_exp(first, 0)

    def _forward(self, tables: Array) -> Array:
        """The log weights (labels + 1, n, states) of each state before a label, and at the end."""
        past = np.full((tables.shape[1] + 1, len(tables), self.states), -np.inf)
        past[0, :, 0] = 0
        for k, step in enumerate(tables.swapaxes(0, 1)):
            terms = past[k].repeat(self.count, 1) + step
            past[k + 1] = np.logaddexp.reduce(terms.reshape(len(terms), self.count, -1), 1)
        return past

    def log_total(self, tables: Array) -> Array:
        if not self.order:
            return logsumexp(tables, 2).sum(1)
        return logsumexp(self._forward(tables)[-1], 1)

    def draw(self, tables: Array, rng: Generator) -> Array:
        """The labels' values (n, labels), in the row's order."""

        def chosen(log_weights: Array) -> Array:
            edges = np.exp(log_weights - log_weights.max(-1, keepdims=True)).cumsum(-1)
            levels = edges[..., -1:] * rng.random((*edges.shape[:-1], 1))
            return (edges[..., :-1] < levels).sum(-1)

        if not self.order:
            return chosen(tables)
        past, points = self._forward(tables), np.arange(len(tables))[:, None]
        state, choices = chosen(past[-1]), np.empty(tables.shape[:2], int)
        for k in reversed(range(tables.shape[1])):
            windows = np.arange(self.count) * self.states + state[:, None]
            earliest = chosen(past[k][points, windows // self.count] + tables[points, k, windows])
            state, choices[:, k] = np.divmod(earliest * self.states + state, self.count)
        return choices

    def windows(self, choices: Array) -> Array:
        """The columns (n, labels) of the tables that these values are in."""
        padded, length = np.pad(choices, ((0, 0), (self.order, 0))), choices.shape[1]
        lags = range(self.order + 1)
        return np.sum([self.count**k * padded[:, self.order - k :][:, :length] for k in lags], 0)

    def conditionals(self, tables: Array, choices: Array) -> Array:
        """The log weights (n, labels, count) of each label's values, given all other labels'."""
        windows, length = self.windows(choices)[..., None], choices.shape[1]
        changes, found = (
            np.arange(self.count) - choices[..., None],
            np.zeros((*choices.shape, self.count)),
        )
        for lag in range(min(self.order + 1, length)):
            columns = windows[:, lag:] + self.count**lag * changes[:, : length - lag]
            found[:, : length - lag] += np.take_along_axis(tables[:, lag:], columns, 2)
        return found
