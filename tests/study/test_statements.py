"""A statement's text means what it says, and a mistake in it is shown."""

import numpy as np
import pytensor.tensor as pt
import pytest

from pymc_aims.study.equalities import evaluate
from pymc_aims.study.statements import Quantity, StatementParser

VALUES = {
    "mu": (np.array([-1.0, 0.5, 2.0]), [["low", "mid", "high"]]),
    "dose": (np.array([7.0, 8.0, 9.0]), [["1", "2", "10"]]),
    "k": (np.array(3), []),
    "1|g_sigma": (np.array(0.0), []),
    "lambda": (np.array(4.0), []),
    "σ²": (np.array(5.0), []),
}


def parse(text):
    def look_up(name):
        value, labels = VALUES[name]
        return Quantity(pt.constant(value), labels)

    def is_discrete(expression):
        return "k" in text

    return StatementParser(text, list(VALUES), look_up, is_discrete).parse()


@pytest.mark.parametrize(
    ("true", "false"),
    [
        ("mu['low'] < mu[mid] < mu[-1]", "mu['low'] < mu['high'] < mu[1]"),
        ("mu[1:] > mu[:-1]", "mu > 0"),
        ("not mu > 0", "not mu > -2"),
        ("mu[0] > 0 or mu[1] > 0", "mu[0] > 0 and mu[1] > 0"),
        ("not (mu[0] > 0 and k > 0)", "not (mu[0] > 0 or k > 0)"),
        ("not 0 < k < 3", "not 0 < k <= 3"),
        ("k >= 3", "k > 3"),
        ("k == 3", "k != 3"),
        ("0.1 * k <= 0.3", "0.1 * k > 0.3"),
        ("k ** -1 < 0.34", "k / 2 == 1"),
        ("`1|g_sigma` >= 0", "`1|g_sigma` > 0"),
        ("dose['1'] < 7.5 < dose[10]", "dose[0] > 7.5"),
        ("`σ²` > lambda", "abs(min(mu)) > exp(log(max(mu)))"),
        # A comparison with NaN is false, except for !=, and its negation is true, as in NumPy.
        ("log(mu[0]) > 0 or mu[0] < 0", "log(mu[0]) > 0 or mu[0] > 0"),
        ("mu[0] < 0 or log(mu) > -9", "log(mu) > -9 or sqrt(mu[0]) >= 0"),
        ("not log(mu[0]) > 0", "not not log(mu[0]) > 0"),
        ("not log(mu) > -9", "log(mu) > -9"),
        ("not (log(mu[0]) > 0 and mu[0] < 0)", "not (log(mu[0]) > 0 or mu[0] < 0)"),
        ("sqrt(-k) != 1", "not sqrt(-k) != 1"),
        ("not sqrt(-k) == 1", "sqrt(-k) == 1"),
        ("log(k - 3) >= log(3 - k)", "log(k - 3) > log(3 - k)"),
        ("log(k - 3) < -log(k - 3)", "log(k - 3) >= -log(k - 3)"),
    ],
)
def test_the_margins_are_positive_where_the_statement_holds(true, false):
    for text, expected in ((true, True), (false, False)):
        assert (np.concatenate(evaluate(parse(text).margins, {})) > 0).all() == expected, text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("`σ²` > nu", r"no unobserved variable 'nu'.*\n.*\n {11}\^\^\n.*mu, dose, k, `1\|g_sigma`"),
        ("mu[0] +", "cannot be read"),
        ("__import__('os').getpid() > 0", "The functions are"),
        ("mu.__class__ > 0", "Only numbers"),
        ("mu[0] > 0 # and k > 5", "'#' has no meaning"),
        ("mu[0] > 0 & k > 0", "'and' or 'or'"),
        ("mu[0]", "must be a comparison"),
        ("mu['top'] > 0", "The labels are 'low', 'mid', 'high'"),
        ("mu[3] > 0", "no single element"),
        ("mu[0, 0] > 0", "too many indices"),
        ("mu[2:1] > 0", "empty"),
        ("mu[1:] > mu", "do not match"),
        ("dose[1] > 0", "both a label and another element's position"),
        ("mu[0] != 0", "change the sign"),
        ("mu[0] == 0 or mu[1] > 0", "one of several alternatives"),
    ],
)
def test_a_mistake_is_explained(text, message):
    with pytest.raises(ValueError, match=message):
        parse(text)
