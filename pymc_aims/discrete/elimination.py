"""Sum out a sequence of labels by variable elimination, and sample them in reverse order.

A *table* holds a log weight for each label, at each assignment of values to its *window*: that
label and the `order` labels before it. With an order of zero the labels are independent. Otherwise
they form a Markov chain, and this is the forward algorithm with backward sampling
(Frühwirth-Schnatter, 2006).

A symbolic table has the shape (labels, count ** (order + 1)), and the label's own value varies
fastest along a row. NumPy tables have an additional first axis for the n points. *Choices* are the
labels' values, as indices from 0 to count − 1. In this file they are in the order of elimination.
"""

from dataclasses import dataclass

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.random import Generator
from pytensor.graph import Variable
from scipy.special import logsumexp

from pymc_aims.utils.arrays import Array

# Up to this many states (see `LabelChain.states`), multiplying the transition matrices in pairs is
# faster than a scan over the labels.
MAX_PAIRWISE_STATES = 3


def _log_sum_exp(terms: Variable, axis: int) -> Variable:
    """Return logsumexp along an axis, with a gradient of zero, not NaN, if all terms are −inf."""
    top = pytensor.gradient.disconnected_grad(terms.max(axis, keepdims=True))
    impossible = pt.eq(top, -np.inf)
    total = pt.exp(terms - pt.switch(impossible, 0.0, top)).sum(axis, keepdims=True)
    # Adding `impossible` avoids log(0). The result is still −inf there, because `top` is.
    return (pt.log(total + impossible) + top).squeeze(axis)


@dataclass(frozen=True)
class LabelChain:
    """The dependence structure of a discrete variable: a Markov chain of the given `order`.

    `places` (labels,) holds the flat indices of the variable's elements in the order of
    elimination. Each label takes one of `count` values.
    """

    places: Array
    count: int
    order: int

    @property
    def states(self) -> int:
        """The number of joint values of the `order` labels before a label.

        The chain starts in state 0, as if the labels before the first were all zero.
        """
        return int(self.count**self.order)

    @property
    def colours(self) -> Array:
        """The rank modulo order + 1 of each label (labels,), in the variable's own flat order."""
        return np.argsort(self.places) % (self.order + 1)

    @property
    def assignments(self) -> Array:
        """Every assignment of a value to each colour, as (count ** (order + 1), order + 1)."""
        return np.indices((self.count,) * (self.order + 1)).reshape(self.order + 1, -1).T

    def by_window(self, by_colour: Variable) -> Variable:
        """Return the table, by reordering the columns in each row of `by_colour`.

        `by_colour` has a row for each label, and a column for each of the `assignments` to colours.
        """
        if not self.order:
            return by_colour
        index, width = np.arange(len(self.places)), self.order + 1
        powers = self.count ** np.arange(width)[::-1]
        colours = (index[:, None] + np.arange(width) - self.order) % width
        # Here each row of `assignments` is read as the values of a window, earliest label first.
        # Weighting each value by the power for its label's colour gives the column of `by_colour`.
        columns = powers[colours] @ self.assignments.T
        return by_colour.ravel()[index[:, None] * columns.shape[1] + columns]

    def log_sums(self, table: Variable) -> Variable:
        """Return terms that add up to the log of the sum over all values of the labels.

        Independent labels give one term each, and a Markov chain gives a scalar.
        """
        if not self.order:
            return pt.logsumexp(table, axis=1)
        length = len(self.places)
        steps = table.reshape((length, self.states, self.count))
        message = pt.constant(np.where(np.arange(self.states) == 0, 0.0, -np.inf), dtype="float64")
        if self.states > MAX_PAIRWISE_STATES:

            def forward_step(step: Variable, forward: Variable) -> Variable:
                return _log_sum_exp((forward[:, None] + step).reshape((self.count, self.states)), 0)

            steps = steps.astype("float64")
            return _log_sum_exp(
                pytensor.scan(forward_step, steps, message, return_updates=False)[-1], 0
            )
        # An order above one needs at least four states, so here the steps are square transition
        # matrices. Each round halves their number by multiplying neighbours in log space. If the
        # number is odd, the first matrix is absorbed into the forward message beforehand.
        while length:
            if length % 2:
                message, steps = _log_sum_exp(message[:, None] + steps[0], 0), steps[1:]
            length //= 2
            if length:
                steps = _log_sum_exp(steps[::2, :, :, None] + steps[1::2, None], 2)
        return _log_sum_exp(message, 0)

    def _forward(self, tables: Array) -> Array:
        """Return the forward messages (labels + 1, n, states), before each label and at the end."""
        forward = np.full((tables.shape[1] + 1, len(tables), self.states), -np.inf)
        forward[0, :, 0] = 0
        for k, step in enumerate(tables.swapaxes(0, 1)):
            terms = forward[k].repeat(self.count, 1) + step
            forward[k + 1] = np.logaddexp.reduce(terms.reshape(len(terms), self.count, -1), 1)
        return forward

    def log_total(self, tables: Array) -> Array:
        """Return the log of the sum over all values of the labels, for each point (n,)."""
        if not self.order:
            return logsumexp(tables, 2).sum(1)
        return logsumexp(self._forward(tables)[-1], 1)

    def draw(self, tables: Array, rng: Generator) -> Array:
        """Return choices (n, labels) drawn from the joint distribution that the tables define."""

        def draw_index(log_weights: Array) -> Array:
            """Draw an index along the last axis, by inverting the cumulative weights."""
            cumulative = np.exp(log_weights - log_weights.max(-1, keepdims=True)).cumsum(-1)
            thresholds = cumulative[..., -1:] * rng.random((*cumulative.shape[:-1], 1))
            return (cumulative[..., :-1] < thresholds).sum(-1)

        if not self.order:
            return draw_index(tables)
        forward = self._forward(tables)
        points = np.arange(len(tables))[:, None]
        state = draw_index(forward[-1])
        choices = np.empty(tables.shape[:2], int)
        for k in reversed(range(tables.shape[1])):
            # The state after label k fixes all of its window but the earliest label. Drawing
            # that label gives the state before label k.
            windows = np.arange(self.count) * self.states + state[:, None]
            earliest = draw_index(
                forward[k][points, windows // self.count] + tables[points, k, windows]
            )
            state, choices[:, k] = np.divmod(earliest * self.states + state, self.count)
        return choices

    def windows(self, choices: Array) -> Array:
        """Return the table column (n, labels) that the `choices` select for each label."""
        padded, length = np.pad(choices, ((0, 0), (self.order, 0))), choices.shape[1]
        lags = range(self.order + 1)
        return np.sum([self.count**k * padded[:, self.order - k :][:, :length] for k in lags], 0)

    def conditionals(self, tables: Array, choices: Array) -> Array:
        """Return the log weights (n, labels, count) of each label's values, given the others."""
        windows, length = self.windows(choices)[..., None], choices.shape[1]
        changes = np.arange(self.count) - choices[..., None]
        log_weights = np.zeros((*choices.shape, self.count))
        # A label appears in its own window, and in the windows of the next `order` labels.
        for lag in range(min(self.order + 1, length)):
            columns = windows[:, lag:] + self.count**lag * changes[:, : length - lag]
            log_weights[:, : length - lag] += np.take_along_axis(tables[:, lag:], columns, 2)
        return log_weights
