"""The steps of a Bayes factor study that follow the fits: hypotheses, inclusion and averaging.

Everything here is computed by calling `sample_aims`, `probability` and `compare`.

A *statement* is a hypothesis about one model's variables, written as text. Its Bayes factor
compares the model whose prior is conditioned on the statement (the *restricted* model) with the
unrestricted one. For an inequality, the factor is the statement's posterior probability over its
prior probability. For an equality of continuous quantities (a *point hypothesis*), it is the ratio
of the posterior and prior densities there, which is known as the Savage–Dickey ratio. An element of
a variable is *determined*, or *held*, if the equalities are solved for it.

In the code, `point` is not a hypothesis but, as in PyMC, a dict with a value for each free
variable. Unless stated otherwise, those values are the first posterior draw.

A *term* is a part of a model that other models may lack: a term of a Bambi formula, or a free
variable of a plain PyMC model. A *submodel* is a Bambi model with some of its terms left out.

The same jobs are done by `hypothesis` in brms, and by `bayesfactor_inclusion` and
`weighted_posteriors` in bayestestR.

- `hypotheses.py` has `hypothesis`. Read it first.
- `statements.py` parses a statement into PyTensor expressions.
- `equalities.py` solves a statement's equalities for some of the free variables.
- `restriction.py` builds the restricted model, and `finite_density.py` checks that its prior can be
  normalised.
- `submodels.py` has `sample_submodels`, and `terms.py` says which terms a fit has.
- `averaging.py` has `inclusion` and `average`.
- `reporting.py` has the table of Bayes factors, and passes warnings on.
"""
