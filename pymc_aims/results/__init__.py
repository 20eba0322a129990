"""Build the result of a run, and read results: their evidence, tables and plots.

A *result* is what `pm.sample` returns: an `arviz.InferenceData` under PyMC 5, and an
`xarray.DataTree` under PyMC 6. A *chain* is one whole annealing run from the prior to the posterior
(Beck & Zuev, 2011), and a *level* is one of its inverse temperatures β. The group `sample_stats`
is therefore indexed by chain and level, and not by chain and draw. The *evidence* is the marginal
likelihood. Each chain estimates its logarithm independently.

Level 0 is the prior. At later levels, an AIMS step accepts a proposed point in two stages:
*locally*, against a particle of the previous level, and then *globally*, against the current MCMC
state. Both acceptance rates are shares of all proposed points.

A Potential's *role* is "prior" or "likelihood". The user declares it with
`sample_aims(potentials=...)`. The role changes the evidence, but not the posterior.

Only `building.py` knows the sampler's state. The other files read nothing but a result, so they
also work on one that was loaded from netCDF.

- `building.py` turns the sampler's chains into a result. Read it first, to see what a result holds.
- `reading.py` gets groups and recorded attributes out of a result.
- `comparison.py` pools the evidence over chains (`log_evidence`), and ranks models (`compare`).
- `comparable.py` checks that several models have a Bayes factor at all.
- `levels.py` tabulates the levels (`level_summary`).
- `plots.py` plots the levels of one run, and `evidence_plots.py` plots evidences and Bayes factors.
"""
