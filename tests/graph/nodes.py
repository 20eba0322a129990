"""For each class of Op that has a rule, a generator of nodes on which to test that rule.

A generator takes the class, an `Inputs` that makes variables with values, and a dtype. It yields
one output of each node. Together they must show every property value and dtype that the rule
declares.
"""

import itertools

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.sparse
import pytensor.tensor as pt
from pymc.distributions import dist_math
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import DeepCopyOp, TypeCastingOp, view_op
from pytensor.raise_op import Assert, CheckAndRaise
from pytensor.scalar.loop import ScalarLoop
from pytensor.scan.utils import until
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot
from scipy import interpolate, sparse

from pymc_aims.emulation.graph_cutting import EmulatorOp
from pymc_aims.graph.rules.registry import RULES

POINTS = 5
SPECIAL_FLOATS = [0.0, 1.0, -1.0, 0.5, -2.5, 40.0, -800.0, np.inf, -np.inf, np.nan]
BOTH = (False, True)
GENERATORS = {}


def nodes_of(*names):
    """Register a generator by name, since each version of PyTensor lacks some of the classes."""

    def register(generator):
        GENERATORS.update(dict.fromkeys(names, generator))
        return generator

    return register


def generator_for(op_class):
    if op_class.__module__.startswith("pytensor.sparse"):
        return _sparse_products
    if op_class.__name__ not in GENERATORS and issubclass(op_class, ps.ScalarOp):
        return _scalar_functions
    return GENERATORS[op_class.__name__]


class Inputs:
    """Makes symbolic inputs, and keeps their `values` with the points as the first axis.

    `lengths` are three axis lengths for a generator to use. With `special`, some values are
    extreme, infinite or NaN. `varying` says in turn whether an input differs between points.
    """

    def __init__(self, lengths, special, varying, seed):
        self.lengths, self.special, self.rng = lengths, special, np.random.default_rng(seed)
        self.values, self._varying = {}, itertools.cycle(varying)

    def choice(self, options):
        return options[self.rng.integers(len(options))]

    def axis(self, ndim=3):
        return int(self.rng.integers(-ndim, ndim))

    def axes(self):
        return self.choice([None, (0,), (1,), (2,), (0, 2), (1, 2)])

    def given(self, values, varying=None):
        """Make an input that has these values (POINTS, *shape), or the first at all points."""
        varying = next(self._varying) if varying is None else varying
        shape = [1 if length == 1 else None for length in values.shape[1:]]
        variable = pt.tensor(dtype=values.dtype.name, shape=shape)
        self.values[variable] = values if varying else values[:1]
        return variable

    def fixed(self, value, dtype="int64"):
        return self.given(np.array([value], dtype), False)

    def numbers(self, dtype, shape, special=None):
        special, kind = self.special if special is None else special, np.dtype(dtype).kind
        values = 2 * self.rng.normal(size=(POINTS, *shape))
        if kind == "b":
            return values > 0
        if kind in "iu":
            values, limits = (abs(values) if kind == "u" else values).astype(dtype), np.iinfo(dtype)
            extremes = np.array([limits.max, limits.max - 1, limits.min + 1], dtype)
        else:
            values = values + 1j * self.rng.normal(size=values.shape) if kind == "c" else values
            values, extremes = values.astype(dtype), np.array(SPECIAL_FLOATS, dtype)
        chosen = (self.rng.random(values.shape) < 0.3) & special
        return np.where(chosen, self.rng.choice(extremes, values.shape), values)

    def array(self, dtype, shape=None, varying=None, special=None):
        shape = self.lengths if shape is None else shape
        return self.given(self.numbers(dtype, shape, special), varying)

    def ordinary(self, dtype, shape=None):
        """Make an input without special values, for an Op whose sums have no fixed order."""
        return self.array(dtype, shape, special=False)

    def index(self, length, shape, dtype="int64"):
        """Make an index into an axis of this length. With `special`, it may be out of bounds."""
        low = 0 if dtype.startswith("u") else -length
        values = self.rng.integers(low, max(length + self.special, 1), (POINTS, *shape))
        return self.given(values.astype(dtype))

    def matrix(self, dtype, size):
        """Make a well-conditioned matrix whose triangles each define a positive definite one.

        With `special`, a float matrix is exactly singular or indefinite at some points.
        """
        if np.dtype(dtype).kind == "b":
            return self.given(np.tile(np.eye(size, dtype=bool), (POINTS, 1, 1)))
        values = self.rng.uniform(0, 1.9, (POINTS, size, size)) + (2 * size + 1) * np.eye(size)
        if self.special and size and "float" in dtype:
            k, (singular, indefinite) = self.rng.integers(size), self.rng.permutation(POINTS)[:2]
            values[singular, k] = values[singular, :, k] = 0
            values[indefinite, k, k] *= -1
        return self.given(values.astype(dtype))


def _broadcasting(inputs, dtypes, special=None):
    shapes = ([inputs.choice([n, n, 1]) for n in inputs.lengths[:2]] for _ in dtypes)
    pairs = zip(dtypes, shapes, strict=True)
    return [inputs.array(dtype, shape, special=special) for dtype, shape in pairs]


def _scalar_functions(op_class, inputs, dtype):
    """Yield a node whose inputs share the dtype, and one with mixed dtypes."""
    instances = (
        each for module in (ps, ps.basic, ps.math, dist_math) for each in vars(module).values()
    )
    op = next((each for each in instances if type(each) is op_class), None)
    op = op or op_class(ps.upgrade_to_float)
    count = 3 if op_class is ps.BetaIncInv else op.nin if op.nin > 0 else 2
    mixed = [inputs.choice(RULES[op_class].dtypes) for _ in range(count - 1)]
    # SciPy's series take very long at extreme arguments.
    special = False if op_class.__name__ in ("Hyp2F1", "BetaIncInv") else None
    for dtypes in dict.fromkeys([(dtype,) * count, (dtype, *mixed), (*mixed, dtype)]):
        try:
            output = Elemwise(op)(*_broadcasting(inputs, dtypes, special))
        except TypeError:  # PyTensor refuses this combination of dtypes
            continue
        yield output
    if op_class in (ps.Add, ps.Mul) and dtype != "bool":
        yield Elemwise(op)(*_broadcasting(inputs, [dtype] * 4, False))


@nodes_of("Cast")
def _casts(op_class, inputs, dtype):
    """Casting NaN, or a negative or huge number, to an integer has no defined result."""
    target = dtype if dtype == "complex128" else inputs.choice(RULES[op_class].dtypes)
    x = inputs.given(abs(inputs.numbers(dtype, inputs.lengths, False)).astype(dtype))
    yield Elemwise(ps.Cast(ps.get_scalar_type(target)))(x)


@nodes_of("Real", "Imag", "Conj")
def _complex_parts(op_class, inputs, dtype):
    op = {"Real": ps.real, "Imag": ps.imag, "Conj": ps.conj}[op_class.__name__]
    yield Elemwise(op)(inputs.array("complex128"))
    yield Elemwise(op)(inputs.array(dtype))


@nodes_of("Complex")
def _complex_numbers(op_class, inputs, dtype):
    yield pt.complex(*_broadcasting(inputs, ["float64"] * 2))


@nodes_of("PolyGamma")
def _polygammas(op_class, inputs, dtype):
    order = inputs.given(inputs.rng.integers(0, 3, (POINTS, *inputs.lengths)))
    yield Elemwise(ps.polygamma)(order, inputs.array(dtype))


@nodes_of("Elemwise")
def _elementwise(op_class, inputs, dtype):
    yield Elemwise(ps.identity)(inputs.array(dtype))
    yield pt.switch(*_broadcasting(inputs, ["bool", dtype, dtype]))
    # PyTensor refuses to broadcast an axis whose length of 1 is not declared.
    undeclared = pt.tensor(dtype=dtype, shape=(None,))
    inputs.values[undeclared] = inputs.numbers(dtype, [1])
    yield undeclared + inputs.array(dtype, [2])


@nodes_of("Composite")
def _composites(op_class, inputs, dtype):
    a, b = ps.get_scalar_type(dtype)(), ps.float64()
    for outputs in ([a * b + 2.0], [ps.switch(b > 0, a, a * a), ps.exp(b)]):
        op = Elemwise(ps.Composite([a, b], outputs))
        yield op.make_node(*_broadcasting(inputs, [dtype, "float64"], False)).outputs[0]


@nodes_of("ScalarLoop")
def _scalar_loops(op_class, inputs, dtype):
    state, constant = ps.float64(), ps.get_scalar_type(dtype)()
    for stop in (None, state > 2):
        op = ScalarLoop([state], [state / 2 + constant], [constant], until=stop)
        steps = inputs.given(inputs.rng.integers(0, 4, (POINTS, *inputs.lengths[:2])))
        arguments = _broadcasting(inputs, ["float64", dtype], False)
        yield Elemwise(op).make_node(steps, *arguments).outputs[0]


@nodes_of("TypeCastingOp", "DeepCopyOp", "Shape")
def _of_one_array(op_class, inputs, dtype):
    op = view_op if op_class is TypeCastingOp else op_class()
    yield op(inputs.array(dtype))
    if op_class in (TypeCastingOp, DeepCopyOp):
        yield op(inputs.array(dtype, ()))


@nodes_of("ScalarFromTensor")
def _to_scalars(op_class, inputs, dtype):
    yield op_class()(inputs.array(dtype, ()))


@nodes_of("TensorFromScalar")
def _from_scalars(op_class, inputs, dtype):
    yield op_class()(pt.scalar_from_tensor(inputs.array(dtype, ())))


@nodes_of("Shape_i")
def _lengths(op_class, inputs, dtype):
    yield op_class(inputs.axis() % 3)(inputs.array(dtype))


@nodes_of("SpecifyShape")
def _specified_shapes(op_class, inputs, dtype):
    first, _, last = inputs.lengths
    wanted = (inputs.fixed(first), None, inputs.fixed(last + inputs.special))
    yield pt.specify_shape(inputs.array(dtype), wanted)


@nodes_of("DimShuffle")
def _shuffles(op_class, inputs, dtype):
    yield inputs.array(dtype).dimshuffle(*map(int, inputs.rng.permutation(3)), "x")
    yield inputs.array(dtype, [1, inputs.lengths[0]]).dimshuffle("x", 1)
    yield inputs.array(dtype, ()).dimshuffle("x")


@nodes_of("Reshape")
def _reshapes(op_class, inputs, dtype):
    first, second, third = inputs.lengths
    for shape in ([first * second, third], [-1], [third, -1, first + inputs.special]):
        yield op_class(len(shape))(inputs.array(dtype), inputs.fixed(shape))


@nodes_of("Alloc")
def _allocations(op_class, inputs, dtype):
    lengths = [*map(inputs.fixed, inputs.lengths)]
    undeclared = pt.tensor(dtype=dtype, shape=(None,))
    inputs.values[undeclared] = inputs.numbers(dtype, [1])
    for value in (inputs.array(dtype, ()), inputs.array(dtype, [inputs.lengths[1], 1]), undeclared):
        yield op_class()(value, *lengths)


@nodes_of("AllocEmpty")
def _empty_arrays(op_class, inputs, dtype):
    yield op_class(dtype)(*map(inputs.fixed, inputs.lengths))


@nodes_of("MakeVector")
def _vectors(op_class, inputs, dtype):
    yield op_class(dtype)(*(inputs.array(dtype, ()) for _ in range(inputs.lengths[0])))


@nodes_of("Join")
def _joins(op_class, inputs, dtype):
    other = inputs.choice(RULES[op_class].dtypes)
    yield pt.join(inputs.axis(), inputs.array(dtype), inputs.array(other), inputs.array(dtype))


@nodes_of("Split")
def _splits(op_class, inputs, dtype):
    axis, count = inputs.axis(), inputs.choice([2, 3])
    sizes = inputs.rng.multinomial(inputs.lengths[axis] + inputs.special, [1 / count] * count)
    yield pt.split(inputs.array(dtype), inputs.fixed(sizes), n_splits=count, axis=axis)[0]


@nodes_of("Repeat")
def _repeats(op_class, inputs, dtype):
    axis = inputs.axis() % 3
    counts = inputs.rng.integers(0, 3, inputs.lengths[axis])
    yield op_class(axis)(inputs.array(dtype), inputs.fixed(counts))


@nodes_of("ExtractDiag")
def _diagonals(op_class, inputs, dtype):
    for view in BOTH:
        axes = map(int, inputs.rng.permutation(3)[:2])
        yield op_class(inputs.choice([-1, 0, 2]), *axes, view)(inputs.array(dtype))


@nodes_of("FillDiagonal")
def _filled_diagonals(op_class, inputs, dtype):
    for shape in (inputs.lengths[:2], inputs.lengths[:1] * 3, inputs.lengths):
        yield op_class()(inputs.array(dtype, shape), inputs.array(dtype, ()))


def _keys(inputs, op_class):
    first, second, third = inputs.lengths
    kind = inputs.choice(["int64", "int8", "uint8", "uint32"])
    if "Advanced" not in op_class.__name__:
        yield (inputs.index(first, (), kind),)
        yield slice(inputs.fixed(1), None), inputs.index(second, ())
        yield inputs.index(first, ()), slice(None, None, -2), inputs.index(third, ())
        yield slice(None, -1), slice(None, None, -1)
    elif op_class.__name__.endswith("1"):
        yield (inputs.index(first, [4], kind),)
    else:
        yield (inputs.index(first, [2, 3], kind),)
        yield slice(None), inputs.index(second, [4])
        yield inputs.index(first, [3]), slice(1, None), inputs.index(third, [2, 1])
        yield slice(None), inputs.index(second, ()), inputs.index(third, [3])
        yield slice(None), inputs.fixed(inputs.rng.random((second, third)) < 0.5, "bool")


@nodes_of("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
def _reads(op_class, inputs, dtype):
    for key in _keys(inputs, op_class):
        x = inputs.array(dtype)
        yield op_class()(x, *key) if op_class.__name__.endswith("1") else x[key]


@nodes_of("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
def _writes(op_class, inputs, dtype):
    for key in _keys(inputs, op_class):
        x, sets, once = inputs.array(dtype), inputs.choice(BOTH), inputs.choice(BOTH)
        if op_class.__name__.endswith("1"):
            y = inputs.array(dtype, [4, *inputs.lengths[1:]])
            yield op_class(set_instead_of_inc=sets)(x, y, *key)
            continue
        examples = [
            slice(
                *(
                    inputs.values[v][0] if v in inputs.values else v
                    for v in (k.start, k.stop, k.step)
                )
            )
            if isinstance(k, slice)
            else inputs.values[k][0] * (k.dtype == "bool")
            for k in key
        ]
        if 0 in inputs.lengths:
            shape = ()
        else:
            shape = np.empty(inputs.lengths)[tuple(examples)].shape[inputs.choice([0, 0, 1]) :]
        y = inputs.array(dtype, shape)
        yield pt.inc_subtensor(x[key], y, set_instead_of_inc=sets, ignore_duplicates=once)


@nodes_of("SplineWrapper")
def _splines(op_class, inputs, dtype):
    spline = interpolate.InterpolatedUnivariateSpline(range(5), inputs.rng.random(5), ext="zeros")
    yield op_class(spline)(inputs.array(dtype, [n + 1 for n in inputs.lengths]))


@nodes_of("Sum", "Prod", "ProdWithoutZeros")
def _accumulations(op_class, inputs, dtype):
    wide = "complex128" if dtype == "complex128" else "float64"
    # `perform` computes this product with Python's integers, which can outgrow the dtype.
    overflows = op_class.__name__ == "ProdWithoutZeros" and "float" not in dtype
    yield op_class(axis=inputs.axes())(
        (inputs.ordinary if overflows else inputs.array)(dtype, inputs.lengths)
    )
    yield op_class(axis=inputs.axes(), dtype=wide, acc_dtype=wide)(inputs.ordinary(dtype))
    if op_class.__name__ == "Prod":
        yield op_class(axis=inputs.axes(), no_zeros_in_input=True)(inputs.array(dtype))
    if op_class.__name__ == "Sum" and dtype == "float64":
        yield inputs.ordinary(dtype, [5000]).sum()


@nodes_of("All", "Any", "Max", "Min", "Argmax", "Softmax", "LogSoftmax")
def _over_axes(op_class, inputs, dtype):
    one_axis = "oftmax" in op_class.__name__ and not issubclass(op_class, OpFromGraph)
    axis = inputs.choice([None, 0, -1]) if one_axis else inputs.axes()
    yield op_class(axis=axis)(inputs.array(dtype))
    if "initial" in op_class.__props__:
        yield op_class(axis=axis, initial=True)(inputs.array(dtype))


@nodes_of("SoftmaxGrad")
def _softmax_gradients(op_class, inputs, dtype):
    yield op_class(inputs.choice([None, 0, -1]))(inputs.array(dtype), inputs.array(dtype))


@nodes_of("CumOp")
def _cumulative_ops(op_class, inputs, dtype):
    for mode in ("add", "mul"):
        yield op_class(axis=inputs.axis() % 3, mode=mode)(inputs.array(dtype))


@nodes_of("SortOp", "ArgSortOp")
def _sorts(op_class, inputs, dtype):
    sort = pt.sort if op_class.__name__ == "SortOp" else pt.argsort
    for kind in ("quicksort", "mergesort", "heapsort", "stable"):
        yield sort(inputs.array(dtype), inputs.axis(), kind)


@nodes_of("SearchsortedOp")
def _searches(op_class, inputs, dtype):
    for side, ordered in itertools.product(("left", "right"), BOTH):
        edges = inputs.numbers(dtype, [2 * inputs.lengths[0]])
        edges = inputs.given(np.sort(edges) if ordered else edges)
        yield op_class(side)(edges, inputs.array(dtype, inputs.lengths[inputs.choice([1, 3]) :]))


@nodes_of("CheckAndRaise")
def _checks(op_class, inputs, dtype):
    for op in (Assert("first"), CheckAndRaise(ValueError, "second")):
        yield op(inputs.array(dtype), inputs.array("bool", ()), inputs.fixed(1))


def _sparse_products(op_class, inputs, dtype):
    rows, inner, columns = inputs.lengths
    data = sparse.csr_matrix(inputs.numbers("float64", (rows, inner), False)[0].round())
    matrix = pytensor.sparse.as_sparse_variable(data.asformat(inputs.choice(["csr", "csc"])))
    yield op_class()(matrix, inputs.ordinary(dtype, [inner, columns]))
    if op_class.__name__ == "Dot":
        yield op_class()(matrix, inputs.ordinary(dtype, [inner]))
        yield op_class()(inputs.ordinary(dtype, [columns, rows]), matrix)


@nodes_of("Dot")
def _products(op_class, inputs, dtype):
    rows, inner, columns = inputs.lengths
    for other, width in ((dtype, columns), (inputs.choice(RULES[op_class].dtypes), 20)):
        yield Dot()(inputs.ordinary(dtype, [rows, inner]), inputs.ordinary(other, [inner, width]))


@nodes_of("BatchedDot")
def _batched_products(op_class, inputs, dtype):
    count, _, inner = inputs.lengths
    yield op_class()(inputs.ordinary(dtype), inputs.ordinary(dtype, [count, inner, 2]))


@nodes_of("Convolve1d")
def _convolutions(op_class, inputs, dtype):
    for full, scale in itertools.product(BOTH, (1, 9)):
        x, y = (inputs.ordinary(dtype, [scale * n]) for n in inputs.lengths[:2])
        yield op_class()(x, y, inputs.fixed(full, "bool"))


@nodes_of("Cholesky")
def _factors(op_class, inputs, dtype):
    for lower in BOTH:
        yield op_class(lower=lower)(inputs.matrix(dtype, inputs.lengths[0]))


@nodes_of("PosDefMatrix", "MatrixInverse", "Det", "SLogDet", "Expm")
def _of_one_matrix(op_class, inputs, dtype):
    matrix = inputs.matrix("float64" if dtype == "bool" else dtype, inputs.lengths[0] + 1)
    yield op_class().make_node(matrix).outputs[0]


@nodes_of("Eigh")
def _eigenvectors(op_class, inputs, dtype):
    for lower, driver in itertools.product(BOTH, ("evd", "evr")):
        old = "UPLO" in op_class.__props__
        op = op_class("L" if lower else "U") if old else op_class(lower=lower, driver=driver)
        yield op(inputs.matrix(dtype, inputs.choice([1, 2, 3, 5, 60])))[0]


@nodes_of("SolveTriangular", "CholeskySolve", "Solve")
def _solutions(op_class, inputs, dtype):
    kinds = {
        "SolveTriangular": [{"unit_diagonal": each} for each in BOTH],
        "CholeskySolve": [{}],
        "Solve": [{"assume_a": each} for each in ("gen", "sym", "pos")],
    }
    for options in kinds[op_class.__name__]:
        size = inputs.choice([*inputs.lengths, 12])
        shape = inputs.choice([[size], [size, inputs.lengths[1]], [size, 17]])
        op = op_class(lower=inputs.choice(BOTH), b_ndim=len(shape), **options)
        other = inputs.choice([dtype, "float64"])
        yield op(inputs.matrix(dtype, size), inputs.ordinary(other, shape))


@nodes_of("OpFromGraph")
def _inner_graphs(op_class, inputs, dtype):
    x, y = inputs.ordinary(dtype), inputs.ordinary("float64")
    a, b = x.type(), y.type()
    yield OpFromGraph([a, b], [(a * b).sum(0), a[::-1], pt.ones(2)])(x, y)[0]


@nodes_of("Blockwise")
def _blockwise(op_class, inputs, dtype):
    first, second, third = (max(n, 1) for n in inputs.lengths)
    x, y = inputs.ordinary(dtype, [first, 1, 2, third]), inputs.ordinary(dtype, [second, third, 3])
    yield Blockwise(Dot(), signature="(m,k),(k,n)->(m,n)")(x, y)
    wide = "float64" if dtype == "bool" or "int" in dtype else dtype
    yield Blockwise(CumOp(axis=0), signature="(n)->(n)")(
        inputs.ordinary(wide, [first, second, inputs.lengths[2]])
    )


@nodes_of("Scan")
def _scans(op_class, inputs, dtype):
    """Yield a loop with taps and a mapped output, one with a stopping condition, or a gradient."""
    rows, start = inputs.ordinary(dtype, [4, 2]), inputs.ordinary("float64", [2, 2])
    rate, kind = inputs.ordinary("float64", ()), inputs.choice(["taps", "while", "gradient"])
    if kind == "while" or dtype == "complex128":
        step, states = lambda y, a, r: ([r * a + 1, y], until(a.sum() > 1)), [start[0], None]
    else:
        step, states = (
            lambda y, a, b, r: [r * a + b * y, y],
            [{"initial": start, "taps": [-2, -1]}, None],
        )
    path, _ = pytensor.scan(step, rows, states, rate, return_updates=False)
    output = pytensor.grad(path.sum(), rate) if kind == "gradient" and "float" in dtype else path
    nodes = pytensor.graph.traversal.toposort([output])
    yield [node for node in nodes if isinstance(node.op, op_class)][-1].outputs[0]


@nodes_of(EmulatorOp.__name__)
def _emulators(op_class, inputs, dtype):
    op = op_class([pt.TensorType(dtype, (2,))])
    op.shapes, op.function = [(2,)], lambda u: abs(u[:, :3])
    yield op(inputs.ordinary("float64", [2]), inputs.ordinary("float64", ()))[0]
