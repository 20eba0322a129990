"""`level_summary`: a table of the main statistics of each level."""

import pandas as pd

from pymc_aims.results.reading import level_stats
from pymc_aims.utils.compat import Result

COLUMNS = ["beta", "weights_ess", "ess", "local_accept_rate", "global_accept_rate", "n_evaluations"]


def level_summary(idata: Result) -> pd.DataFrame:
    """Tabulate every chain's levels.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `sample_aims`.

    Returns
    -------
    pandas.DataFrame
        A row for each chain and level. The columns are β, the effective sample sizes of the
        previous level's reweighted particles (`weights_ess`) and of the level's own sample (`ess`),
        the local and global acceptance rates, and the number of likelihood evaluations.

    Examples
    --------
    >>> pm_aims.level_summary(idata).loc[0]  # the first chain
    """
    table = level_stats(idata)[COLUMNS].to_dataframe(["chain", "level"])
    return table.dropna(subset="beta").astype({"n_evaluations": int})
