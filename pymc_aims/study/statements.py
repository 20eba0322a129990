"""Parse a statement, such as "mu['low'] < mu['high']", into PyTensor expressions.

Python's `ast` module reads the text, and only the kinds of node that are handled here are accepted.
The text is never run.
"""

import ast
import keyword
import operator
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: lambda base, exponent: base.astype("float64") ** exponent,
}
FUNCTIONS = {
    "abs": pt.abs,
    "exp": pt.exp,
    "log": pt.log,
    "sqrt": pt.sqrt,
    "invlogit": pt.sigmoid,
    "sum": pt.sum,
    "mean": pt.mean,
    "min": pt.min,
    "max": pt.max,
}
# Each comparison, and the comparison that holds when it does not.
OPPOSITES = {
    ast.Lt: ast.GtE,
    ast.LtE: ast.Gt,
    ast.Gt: ast.LtE,
    ast.GtE: ast.Lt,
    ast.Eq: ast.NotEq,
    ast.NotEq: ast.Eq,
}
# Two floats are tied if they differ by less than this share of their size, as 0.1 * 3 and 0.3 do.
TIE_TOLERANCE = 1e-12
# An error lists at most this many names or labels.
MAX_LISTED = 30
# A string, a name in backticks, or a word.
TOKEN = re.compile(r"""('[^']*'|"[^"]*")|`[^`]*`|\w+""")


class Quantity(NamedTuple):
    """What a name in a statement stands for."""

    value: Variable
    labels: Sequence[Sequence[str]]  # for each axis, the label of each position


class Statement(NamedTuple):
    """A statement, which holds where all of its margins are positive and its equalities hold.

    Attributes
    ----------
    margins : list of vectors
        A margin is positive exactly where a comparison holds, as ``a - b`` is for ``a > b``. These
        encode the inequalities and the equalities of discrete quantities, for `probability`.
    equalities : list of pairs
        The two sides of each equality of continuous quantities.
    """

    margins: list[Variable]
    equalities: list[tuple[Variable, Variable]]


def quote_name(name: str) -> str:
    """Return a variable's name as it is written in a statement."""
    return name if name.isidentifier() else f"`{name}`"


def _listed(items: Sequence[str]) -> str:
    return ", ".join(items[:MAX_LISTED]) + (", ..." if len(items) > MAX_LISTED else "")


def _margin(kind: type[ast.cmpop], left: Variable, right: Variable, negated: bool) -> Variable:
    """Return an array that is positive exactly where the comparison, or its negation, holds.

    The boundary is moved a little off the tie, since a tie may have a positive probability. It
    moves by `excluding` to leave ties out, and by `including` to let them in.

    As in NumPy, a comparison with NaN is false, except for ``!=``. The margin is then NaN if the
    result is false, so that `probability` can warn of it.
    """
    gap = left - right
    if gap.dtype.startswith("int"):
        excluding = including = 0.5
    else:
        # Infinite sides, such as the logarithm of a count of zero, must not give NaN.
        gap = pt.switch(pt.eq(left, right), 0.0, gap)
        size = pt.minimum(abs(left), abs(right))
        excluding = TIE_TOLERANCE * pt.switch(pt.isinf(size), 0.0, size)
        including = excluding + np.finfo(float).tiny
    margin = {
        ast.Gt: gap - excluding,
        ast.GtE: gap + including,
        ast.Lt: -gap - excluding,
        ast.LtE: -gap + including,
        ast.Eq: including - abs(gap),
        ast.NotEq: abs(gap) - excluding,
    }[OPPOSITES[kind] if negated else kind]
    if (kind is ast.NotEq) != negated:
        margin = pt.switch(pt.isnan(margin), 1.0, margin)
    return margin.ravel()


def _largest(margins: Variable) -> Variable:
    """Return the largest margin that is not NaN, as a vector (1,). It is NaN if they all are."""
    is_nan = pt.isnan(margins)
    largest = pt.switch(is_nan, -np.inf, margins).max()
    return pt.switch(is_nan.all(), np.nan, largest).ravel()


class StatementParser:
    """Parses one statement.

    Parameters
    ----------
    text : str
    names : sequence of str
        The names that the statement may use.
    look_up : callable
        Returns the `Quantity` for one of the `names`.
    is_discrete : callable
        Says whether an expression can take only separate values.
    """

    def __init__(
        self,
        text: str,
        names: Sequence[str],
        look_up: Callable[[str], Quantity],
        is_discrete: Callable[[Variable], bool],
    ) -> None:
        self.text = re.sub(r"\s", " ", text).strip()
        self.names = names
        self.look_up = look_up
        self.is_discrete = is_discrete

    def parse(self) -> Statement:
        """Return the statement, or raise a ValueError that shows the place of the mistake."""
        masked = TOKEN.sub(self._mask, self.text)
        if "#" in TOKEN.sub("", masked):  # Python would ignore the rest of the text
            raise self._error("'#' has no meaning here.", self.text.rindex("#"))
        try:
            tree = ast.parse(masked, mode="eval")
        except SyntaxError as error:
            start = error.offset - 1 if error.offset else len(self.text)
            raise self._error(f"This cannot be read ({error.msg}).", start) from None
        return self._condition(tree.body, negated=False)

    def _mask(self, token: re.Match[str]) -> str:
        """Replace a name that Python cannot read by underscores, keeping every byte position.

        `_source` then finds the real name at the same position in `self.text`.
        """
        word = token[0]
        reserved = keyword.iskeyword(word) and word in self.names
        if not token[1] and (word.startswith("`") or reserved or not word.isascii()):
            return "_" * len(word.encode())
        return word

    def _source(self, node: ast.expr) -> str:
        # The positions of `ast` count bytes, and not characters.
        return self.text.encode()[node.col_offset : node.end_col_offset].decode()

    def _error(self, problem: str, place: ast.expr | int) -> ValueError:
        if isinstance(place, int):
            marks = " " * min(place, len(self.text)) + "^"
        else:
            before = self.text.encode()[: place.col_offset].decode()
            marks = " " * len(before) + "^" * len(self._source(place))
        known = _listed([quote_name(name) for name in self.names])
        return ValueError(f"{problem}\n    {self.text}\n    {marks}\nThe known names are {known}.")

    def _condition(self, node: ast.expr, negated: bool) -> Statement:
        """Translate something that is true or false, or with `negated`, its opposite."""
        match node:
            case ast.UnaryOp(op=ast.Not()):
                return self._condition(node.operand, not negated)
            case ast.BoolOp():
                parts = [self._condition(each, negated) for each in node.values]
                all_must_hold = isinstance(node.op, ast.And) != negated
            case ast.Compare():
                sides = [self._expression(each) for each in (node.left, *node.comparators)]
                parts = [
                    self._comparison(node, type(op), left, right, negated)
                    for op, left, right in zip(node.ops, sides, sides[1:], strict=False)
                ]
                all_must_hold = not negated or len(parts) == 1
            case _:
                self._expression(node)  # a mistake inside it gives a more useful message
                raise self._error("This must be a comparison, such as 'x > 0'.", node)
        margins = [margin for part in parts for margin in part.margins]
        equalities = [equality for part in parts for equality in part.equalities]
        if all_must_hold:
            return Statement(margins, equalities)
        if equalities:
            raise self._error(
                "An equality of continuous quantities has no probability, so it cannot be one of "
                "several alternatives. Test each alternative on its own.",
                node,
            )
        # An alternative holds if its smallest margin is positive, and one alternative is enough.
        weakest = [pt.concatenate(part.margins).min() for part in parts]
        return Statement([_largest(pt.stack(weakest))], [])

    def _comparison(
        self, node: ast.expr, kind: type[ast.cmpop], left: Variable, right: Variable, negated: bool
    ) -> Statement:
        """Translate one comparison. That of an array must hold for all of its elements."""
        if kind not in OPPOSITES:
            raise self._error("Compare with <, <=, >, >=, == or !=.", node)
        self._check_shapes(node, left, right)
        is_point = kind in (ast.Eq, ast.NotEq) and not self.is_discrete(left - right)
        if is_point and (negated or kind is ast.NotEq):
            raise self._error(
                "Continuous quantities are unequal in the unrestricted model itself. Test their "
                "equality with ==, and change the sign of its log Bayes factor.",
                node,
            )
        if is_point:
            return Statement([], [(left, right)])
        margin = _margin(kind, left, right, negated)
        return Statement([_largest(margin) if negated else margin], [])

    def _check_shapes(self, node: ast.expr, left: Variable, right: Variable) -> None:
        shapes = left.type.shape, right.type.shape
        try:
            np.broadcast_shapes(*shapes)
        except ValueError:
            raise self._error("The shapes {} and {} do not match.".format(*shapes), node) from None

    def _expression(self, node: ast.expr) -> Variable:
        """Translate something that has a numerical value, as int64 or float64 of a known shape."""
        match node:
            case ast.Constant(value=int() | float() as number):
                is_small_int = isinstance(number, int) and number < 2**53
                return pt.constant(np.int64(number) if is_small_int else np.float64(number))
            case ast.Name():
                return self._quantity(node).value
            case ast.Subscript(value=ast.Name() as name):
                return self._indexed(self._quantity(name), node)
            case ast.UnaryOp(op=ast.USub()):
                return -self._expression(node.operand)
            case ast.UnaryOp(op=ast.UAdd()):
                return self._expression(node.operand)
            case ast.BinOp(op=op) if type(op) in ARITHMETIC:
                left, right = self._expression(node.left), self._expression(node.right)
                self._check_shapes(node, left, right)
                return ARITHMETIC[type(op)](left, right)
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                problem = "Join comparisons with 'and' or 'or'. Put a name with '|' in backticks."
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if (
                name in FUNCTIONS
            ):
                return FUNCTIONS[name](self._expression(argument))
            case ast.Call():
                problem = f"The functions are {', '.join(FUNCTIONS)}. Each takes one argument."
            case ast.Subscript():
                problem = "Only a name can be indexed, with all indices in one pair of brackets."
            case _:
                problem = "Only numbers, names, indices, + - * / ** and functions are allowed here."
        raise self._error(problem, node)

    def _quantity(self, node: ast.Name) -> Quantity:
        name = self._source(node).strip("`")
        if name not in self.names:
            raise self._error(f"The model has no unobserved variable {name!r}.", node)
        return self.look_up(name)

    def _indexed(self, quantity: Quantity, node: ast.Subscript) -> Variable:
        indices = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        if len(indices) > len(quantity.labels):
            shape = quantity.value.type.shape
            raise self._error(f"There are too many indices for the shape {shape}.", node)
        key = tuple(map(self._index, indices, quantity.labels))
        shape = np.broadcast_to(0, quantity.value.type.shape)[key].shape
        if 0 in shape:
            raise self._error("This slice is empty.", node)
        return with_shape(quantity.value[key], shape)

    def _index(self, node: ast.expr, labels: Sequence[str]) -> int | slice:
        """Return the position that a label or an integer stands for, or a slice of positions."""
        if isinstance(node, ast.Slice):
            parts = [each and self._literal(each) for each in (node.lower, node.upper, node.step)]
            if not all(isinstance(each, int | None) for each in parts) or parts[2] == 0:
                raise self._error("A slice takes positions, as in mu[1:].", node)
            return slice(*parts)
        index = self._literal(node)
        matches = [position for position, label in enumerate(labels) if label == str(index)]
        if isinstance(index, int) and -len(labels) <= index < len(labels):
            position = index % len(labels)
            if matches and matches != [position]:
                raise self._error(
                    f"{index} is both a label and another element's position. Write "
                    f"'{index}' for that label, or {labels[position]!r} for that position.",
                    node,
                )
            return position
        if len(matches) != 1:
            choices = _listed([repr(label) for label in labels])
            raise self._error(f"This names no single element. The labels are {choices}.", node)
        return matches[0]

    def _literal(self, node: ast.expr) -> Any:
        """Return a number or a string. A bare word is a label, as in ArviZ's "mu[low]"."""
        match node:
            case ast.Name() | ast.Constant(value=bool()):
                return self._source(node).strip("`")
            case ast.Constant(value=int() | float() | str() as value):
                return value
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as value)):
                return -value
        raise self._error("An index is a label, an integer or a slice.", node)


def with_shape(value: Variable, shape: Sequence[int]) -> Variable:
    """Return the value with a static shape, so that a mismatch is found while parsing."""
    return value if value.type.shape == tuple(shape) else pt.specify_shape(value, shape)
