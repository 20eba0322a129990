"""The table that `hypothesis` and `inclusion` return, and a way to pass warnings on."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import pandas as pd

from pymc_aims.exceptions import AIMSWarning


class BayesFactorRow(NamedTuple):
    """The result for one statement or one term. `se` is the error of the log Bayes factor."""

    prior_probability: float
    posterior_probability: float
    log_bayes_factor: float
    se: float
    warning: bool = False


def bayes_factor_table(
    rows: Sequence[BayesFactorRow], labels: Sequence[str], kind: str
) -> pd.DataFrame:
    """Return the table. `plot_compare` reads its index's name, `kind`: "statement" or "term"."""
    return pd.DataFrame(rows, index=pd.Index(labels, name=kind))


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collect the text of each AIMSWarning in a list that is filled on exit.

    The caller can then say which statement or model each is about. Other warnings are given again.
    """
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AIMSWarning)
        yield texts
    for each in caught:
        if issubclass(each.category, AIMSWarning):
            texts.append(str(each.message))
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
