"""Evaluate a PyTensor graph that describes one point on a whole batch of points.

Why batches
-----------
PyMC builds a model's log density as a graph of a single point, and normally compiles that graph.
Asymptotically Independent Markov Sampling (AIMS) draws its proposals independently of the chain's
state, so it has many points to evaluate at once. One NumPy call can then apply an Op to all of
them, which spreads Python's overhead over the batch. Evaluation can start at once, whereas
compiling can take longer than a small model's whole run. Compiling is therefore put off until
enough work has been done to justify it.

How a graph of one point is evaluated on a batch
------------------------------------------------
The graph itself is not vectorised. Its *values* are: each variable is represented by an array with
one extra, last axis that runs over the points. A variable of shape (3, 4) is an array of shape
(3, 4, n) for n points, or (3, 4, 1) if it is the same at all of them. `BatchedFunction` takes these
steps:

1. It applies PyTensor's rewrites, which simplify the graph and make it numerically stable.
2. It splits off the *prelude*, which depends only on the data and is evaluated once. The rest is
   the *body*. The two are cached, so a model with new data is not rewritten again.
3. It finds a NumPy function for each node. A *rule* supplies a function that handles the extra
   axis: `x.sum(0)` still sums axis 0, and a fixed matrix times a vector becomes a product of two
   matrices. A node without a rule runs its Op's own `perform` once for each point.
4. It lists those functions in order on a *tape*, and runs the tape on chunks of the batch. If a
   step raises, the batch is halved until the point at fault is found. An arithmetic error makes
   that point NaN, and any other error is normally raised to the caller.
5. When the caller asks for it, it compiles the body for one point and loops over the batch in
   compiled code. `Workload` decides when that is worthwhile.

For example, if `flat` is a symbolic vector of length 3 and `x` is an array of shape (n, 3)::

    function = BatchedFunction(flat, {"logp": -0.5 * (flat**2).sum()})
    function(x)  # has the shape (n, 1)

Two guarantees
--------------
- A point's value does not depend on the other points in its batch, even in the last bit.
  Otherwise seeded draws would depend on how a batch is divided among workers. The exceptions are
  `StagedFunction`, and random draws that share one generator.
- A *black box*, which is an Op that runs a user's code, is not run merely to count a graph's work.
  If it fails at one point, its results for earlier points are kept, unless it takes whole batches
  or is in a branch of an `ifelse`.

Files
-----
Read `values.py` first, then `batched.py` and `tape.py`.

- `values.py`: the representation of a variable's values at a batch of points.
- `batched.py`: `BatchedFunction`, the function of flat vectors that the rest of the package calls.
- `staged.py`: `StagedFunction`, a function of several arrays, some of which a batch can share.
- `rewriting.py`: step 1.
- `prepared.py`: step 2.
- `keys.py`: the keys by which two graphs are recognised as equal.
- `rules/`: step 3, the rules and the fallback for nodes without one.
- `recording.py`: step 4, building a tape from a graph.
- `tape.py`: step 4, running a tape and isolating the points that fail.
- `compiled.py`: step 5, compiling.
- `workload.py`: step 5, deciding when to compile.
- `black_boxes.py`: finding black boxes and counting their runs.
- `solver.py`: the Op in which the decorator `pymc_aims.solver` wraps a user's NumPy function.
- `retry_policy.py`: when a solver that has failed is run again.
"""
