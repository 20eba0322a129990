"""Read a finished fit, and reuse its draws for another prior.

`probability` and `prior_sensitivity` both take a result and the model that it is said to be a fit
of. The result's draws cannot be used as they stand. The model or its data may have changed since
the fit, and the draws may have been altered for display, by Bambi or by `relabel=True`. This
package checks the first, and undoes the second.

A *flat vector* holds the values of all of a model's free variables, in the order of a `Layout`.
A result's *fingerprint* records each term of the model's log density at a few draws, so that the
model can be recognised later (see `model/fingerprint.py`).

Read `fits.py` first.

- `fits.py`: `read_fit` checks a result against a model, and returns its posterior draws.
- `relabelling.py`: undoes `relabel=True`, and sums out the integers that the fit summed out.
- `reweighting.py`: estimates the evidence under another prior by importance sampling, and tests
  the weights with the Pareto shape of Vehtari et al. (2024).
"""
