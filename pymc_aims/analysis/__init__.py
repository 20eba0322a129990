"""Read a finished fit, and reuse its draws for another prior.

The public functions `probability` and `prior_sensitivity` take a sampler's result (`idata`) and the
model that was fitted. This package checks that the model and its data have not changed since the
fit. It also undoes the changes that Bambi and `sample_aims(relabel=True)` make to draws for
display.

A *flat vector* holds the values of all of a model's free variables. A `Layout` has one *slot* for
each variable, which gives its columns. `Graphs` holds a model's layout, and the terms of its log
density as PyTensor graphs of the flat vector. A variable's *own scale* is its untransformed scale.
A *black box* is an Op that runs the user's own code, and so may be expensive.
A result's *fingerprint* records each term of the model's log density at a few draws, so that the
model can be recognised later (see `model/fingerprint.py`).

Read `fits.py` first.

- `fits.py`: `read_fit` checks a result against a model, and returns its posterior draws.
- `relabelling.py`: undoes `relabel=True`, and sums out the integers that the fit summed out.
- `reweighting.py`: estimates the evidence under another prior by importance sampling, and tests
  the weights with the Pareto shape of Vehtari et al. (2024).
"""
