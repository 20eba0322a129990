"""Detect label switching and sign symmetries, so that only one copy of a posterior is sampled.

A mixture with K exchangeable components has the same prior and likelihood under all K! permutations
of its components. In general, a finite group acts on the parameters and leaves both densities
invariant. The sampler then restricts itself to a fundamental domain, which holds one point of each
orbit, and multiplies the evidence by the group's order (its number of elements). At the end it
applies a random group element to each draw. `core/domain.py` defines the group actions and the
domains, and this package finds the groups of a PyMC model. This is an addition to the method of
Beck & Zuev (2011).

The package uses these terms:

- A *column* is one coordinate of the flat vector of transformed variables. Points are rows.
- A *part* is a set of coordinates that is permuted as a unit, such as the mean, scale and weight of
  one component.
- A *sign flip* negates some coordinates together, such as the loadings of one factor.
- The *image* of a point is the result of applying a group element to it.
- PyMC stores a simplex without its last coordinate. A *lifted* point has those coordinates
  appended, so that a permutation can act on all K weights. A bounded scalar may be the weight p in
  (p, 1 − p), so the negative of its log odds, which is the log odds of 1 − p, is appended too. The
  columns that were not appended are the *stored* columns.
- A *black box* is an Op that calls the user's own code, whose evaluations may be expensive.

Read `detection.py` first, which tests candidate groups numerically. The other files are:

- `axes.py`: builds the candidates from the shapes and names of the variables.
- `relabelling.py`: chooses one order of the parts for all chains, for `relabel=True`.
- `audit.py`: checks the groups again at the posterior draws.

Parts whose priors differ are not exchangeable. Their orderings are sampled as ordinary modes.
"""
