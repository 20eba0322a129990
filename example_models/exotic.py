"""Valid models with unusual Ops, which each analysis of a graph must either handle or decline.

Each of the `FUNCTIONS` maps a vector of 16 values to a scalar. The models have no exact answers.
"""

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import wrap_py
from pytensor.scan.utils import until
from pytensor.tensor.fft import rfft
from scipy import sparse

SIZE = 16
BAND = sparse.csr_matrix(np.eye(SIZE) + np.eye(SIZE, k=1))


def _scan(step, **options):
    return pytensor.scan(step, return_updates=False, **options)


def _positive_definite(v):
    """Return a positive definite 4 × 4 matrix that depends on `v`."""
    return v.reshape((4, 4)) @ v.reshape((4, 4)).T + np.eye(4)


def _through_inner_graph(v):
    """Return a function of `v` that is computed by an `OpFromGraph` with two outputs."""
    inner = v.type()
    return OpFromGraph([inner], [pt.tanh(inner).sum(), inner.argmax()])(v)[0]


FUNCTIONS = {
    "mask": lambda v: v[v > 0].sum(),
    "own slice": lambda v: v[: 2 + (v[0] > 0).astype("int64")].sum(),
    "sort": lambda v: pt.sort(v)[SIZE // 2] + v[pt.argsort(v)[0]],
    "unique": lambda v: pt.unique(pt.round(v)).sum(),
    "branch": lambda v: pytensor.ifelse(v[0] > 0, pt.exp(v).mean(), v.sum()),
    "while": lambda v: _scan(
        lambda x: (1.5 * x, until(x > 5)), outputs_info=1 + abs(v[0]), n_steps=9
    ).mean(),
    "taps": lambda v: _scan(
        lambda y, a, b: a / 3 + b / 4 + y,
        sequences=v,
        outputs_info={"initial": pt.zeros(2), "taps": [-2, -1]},
    )[-1],
    "sparse": lambda v: pytensor.sparse.structured_dot(BAND, v[:, None]).sum(),
    "made sparse": lambda v: pytensor.sparse.sp_sum(
        pytensor.sparse.csr_from_dense(_positive_definite(v))
    ),
    "complex": lambda v: abs(pt.exp(pt.complex(v / 9, v)).sum()),
    "fft": lambda v: (rfft(v[None]) ** 2).mean(),
    "svd": lambda v: pt.linalg.svd(_positive_definite(v), compute_uv=False)[0] / 9,
    "eigh": lambda v: pt.linalg.eigh(_positive_definite(v))[0][0],
    "einsum": lambda v: pt.einsum("ij,j->", _positive_definite(v), v[:4]) / 9,
    "inner graph": _through_inner_graph,
    "python": lambda v: wrap_py([pt.dvector], [pt.dscalar])(lambda x: np.asarray(x.sum()))(v),
    "guarded": lambda v: pytensor.raise_op.Assert("finite")(v, ~pt.isnan(v).any()).sum(),
}


def of_a_hierarchy(function):
    """Return a model that observes `function` of normal effects.

    The sampler will try to integrate the effects out by the Laplace approximation.
    """
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, pm.HalfNormal("scale"), shape=SIZE)
        pm.Normal("y", function(effects), 1, observed=[0.5, 1.0])
    return model


def of_integers(function):
    """Return a model that observes `function` of binary flags.

    The sampler will try to sum the flags out.
    """
    with pm.Model() as model:
        flags = pm.Bernoulli("flags", 0.4, shape=SIZE)
        pm.Normal("y", function(flags * pm.Normal("size")), 1, observed=[0.5, 1.0])
    return model
