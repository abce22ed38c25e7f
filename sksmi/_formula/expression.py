"""The Python code of one factor, such as ``np.log(x)``, with its transforms learnt."""

import ast
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
from formulaic import transforms

from sksmi._formula.aliases import quoted
from sksmi._formula.formula import Factor
from sksmi._formula.sources import SourceRows
from sksmi._formula.splines import FormulaicSpline, NaturalSpline, Spline
from sksmi._formula.transforms import Operand, Polynomial, Scale, Stack, Transform, standardize
from sksmi._limits import TooLarge
from sksmi._typing import Array, Column

_ARITHMETIC = ("add", "subtract", "exp", "expm1", "log", "log1p", "sqrt", "arcsinh")
"""NumPy functions that would give a logical or half-precision result for booleans."""


@dataclass(frozen=True)
class CategoryOptions:
    """The arguments of ``C()``, after the values."""

    contrasts: Any = None
    levels: Sequence[Hashable] | None = None
    spans_intercept: bool = True


def dtype_kind(value: object) -> str:
    """Return NumPy's letter for the dtype of an array or a Series, and "" for anything else."""
    return getattr(getattr(value, "dtype", None), "kind", "")


def _as_number(value: Column) -> Column:
    """Turn booleans into floats, so that they add up. NumPy would take their logical or."""
    return value.astype(float) if dtype_kind(value) == "b" else value


def _as_boolean(value: Column) -> Column:
    """Turn floats that are all 0 or 1 into booleans, so that |, & and ~ accept them."""
    return value == 1 if dtype_kind(value) == "f" and np.isin(value, (0, 1)).all() else value


def _hashed(data: Column, levels: int, *_: object, **__: object) -> Array:
    return np.asarray(transforms.TRANSFORMS["hashed"](data, levels))


def _options_of_hashed(
    levels: int, contrasts: Any = None, *, spans_intercept: bool = False
) -> CategoryOptions:
    return CategoryOptions(contrasts, range(levels), spans_intercept)


FUNCTIONS = transforms.TRANSFORMS | {
    "C": lambda data: data,
    "hashed": _hashed,
    "exp10": partial(np.power, 10.0),  # formulaic's is the tenth power
    "_as_number_": _as_number,
    "_as_boolean_": _as_boolean,
}
"""The names that the code of a factor can use, beside its columns and Python's built-ins."""

LEARNT_FUNCTIONS: dict[str, Callable[..., Transform]] = {
    "ns": NaturalSpline,
    "bs": partial(FormulaicSpline, transforms.basis_spline),
    "cc": partial(FormulaicSpline, transforms.cyclic_cubic_spline),
    "cr": partial(FormulaicSpline, transforms.natural_cubic_spline),
    "cs": partial(FormulaicSpline, transforms.natural_cubic_spline),
    "center": partial(Scale, scale=False),
    "poly": Polynomial,
    "scale": Scale,
    "standardize": standardize,
}
"""The functions that learn from the rows of fit. Each call of one becomes a `Transform`."""

_CATEGORY_FUNCTIONS: dict[str | None, Callable[..., CategoryOptions]] = {
    "C": CategoryOptions,
    "hashed": _options_of_hashed,
}


def called_name(node: ast.AST) -> str | None:
    """Return "f" if the node is a call such as ``f(x)``, and otherwise None."""
    match node:
        case ast.Call(func=ast.Name(name)):
            return name
    return None


class _Rewriter(ast.NodeTransformer):
    """Prepares the syntax tree of a factor to be run.

    Each call of a learnt function gets a name of its own, a *key*. Once it has learnt, it keeps
    only its first argument. Booleans become numbers in arithmetic, and the reverse in logic.
    """

    def __init__(self, *, learning: bool) -> None:
        self._learning = learning
        self.function_of_key: dict[str, str] = {}
        self.call_of_key: dict[str, str] = {}

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Give a call that learns from the data a key, and make arithmetic read numbers.

        After learning, such a call keeps only its first argument. The rest are stored.
        """
        function = called_name(node)
        if function in LEARNT_FUNCTIONS and node.args:
            key = f"_transform{node.col_offset}_"
            self.function_of_key[key] = function
            self.call_of_key[key] = ast.unparse(node)
            node.func = ast.Name(key)
            if not self._learning:
                node.args = node.args[:1]
                node.keywords = []
        self.generic_visit(node)
        if getattr(node.func, "attr", function) in _ARITHMETIC:
            node.args = [_wrap("_as_number_", argument) for argument in node.args]
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub):
            node.right = _wrap("_as_number_", node.right)
        elif isinstance(node.op, ast.BitOr | ast.BitAnd):
            node.left = _wrap("_as_boolean_", node.left)
            node.right = _wrap("_as_boolean_", node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub):
            node.operand = _wrap("_as_number_", node.operand)
        elif isinstance(node.op, ast.Invert):
            node.operand = _wrap("_as_boolean_", node.operand)
        return node


def _wrap(function: str, argument: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function), [argument], [])


@lru_cache(maxsize=2**14)
def _compile(code: str) -> CodeType:
    return compile(code, "<formula>", "eval")


class Expression:
    """Computes a factor's values in any rows, once it has learnt from the rows of fit."""

    def __init__(self, factor: Factor) -> None:
        self.factor = factor
        self.category_options: CategoryOptions | None = None
        """The arguments of an enclosing ``C()``, once they are learnt."""
        self._transforms: dict[str | None, Transform] = {}
        tree = factor.parse()
        for node in ast.walk(tree):
            _check_n_arguments(node, factor)
        self._needs_series = any(map(_needs_series, ast.walk(tree)))
        match tree:
            case ast.Call(func=ast.Name("C"), args=[values, *_]):
                tree = values
            case ast.BinOp(op=ast.Mult()):
                # A product of booleans is a number as a whole, though not as an operand of | or ~.
                tree = _wrap("_as_number_", tree)
        rewriter = _Rewriter(learning=False)
        tree = rewriter.visit(tree)
        self._code = ast.unparse(tree)
        self._outermost_key = called_name(tree)
        self.is_stateful = bool(rewriter.function_of_key)
        self.knots: dict[str, Array] = {}
        """The knots of each spline in the expression, by its name, once they are learnt."""

    def learn(self, rows: SourceRows, stack: Stack) -> None:
        """Run the code once, to learn its transforms and the arguments of an enclosing ``C()``."""
        rewriter = _Rewriter(learning=True)
        tree = rewriter.visit(self.factor.parse())
        outermost = called_name(tree)

        def learn_and_apply(key: str, x: Operand, *args: object, **options: object) -> Operand:
            transform = LEARNT_FUNCTIONS[rewriter.function_of_key[key]](stack, x, *args, **options)
            self._transforms[key] = transform
            if isinstance(transform, Spline):
                self.knots[self._name_of_call(key, rewriter.call_of_key[key])] = transform.knots
            return transform(x)

        def record_options(_: Column, *args: object, **options: object) -> None:
            self.category_options = _CATEGORY_FUNCTIONS[outermost](*args, **options)

        functions: dict[str | None, Callable[..., object]] = {
            key: partial(learn_and_apply, key) for key in rewriter.function_of_key
        }
        if outermost in _CATEGORY_FUNCTIONS:
            functions[outermost] = record_options
        if functions:
            self._run(ast.unparse(tree), rows, functions)

    def _name_of_call(self, key: str, code: str) -> str:
        """Name a call as the factor if it is the whole factor, and otherwise by its code."""
        if key == self._outermost_key:
            return self.factor.name
        for alias, column in self.factor.columns.items():
            code = code.replace(alias, quoted(str(column)))
        return code

    @property
    def outermost(self) -> Transform:
        """The transform that gives the result; failing one, a transform with default attributes."""
        return self._transforms.get(self._outermost_key, Transform())

    def __call__(self, rows: SourceRows) -> Any:
        return self._run(self._code, rows, self._transforms)

    def _run(self, code: str, rows: SourceRows, functions: Mapping[str | None, object]) -> Any:
        """Evaluate code. The columns are arrays, which are faster, unless it needs Series."""
        namespace = {**FUNCTIONS, **functions}
        for alias, name in self.factor.columns.items():
            values = rows.operand(name)
            namespace[alias] = pd.Series(values) if self._needs_series else values
        try:
            with np.errstate(all="ignore"):
                return eval(_compile(code), namespace)
        except TooLarge:
            raise
        except Exception as error:
            hint = " For a power, write **." if "^" in code else ""
            raise ValueError(
                f"The formula cannot be used: {self.factor.name} fails on these rows "
                f"({type(error).__name__}: {error}). Correct it, or its columns' values.{hint}"
            ) from error


def _check_n_arguments(node: ast.AST, factor: Factor) -> None:
    """Refuse a surplus argument of a ufunc, which NumPy would overwrite with the result."""
    if not isinstance(node, ast.Call):
        return
    name = ast.unparse(node.func)
    function = getattr(np, name[3:], None) if name.startswith("np.") else FUNCTIONS.get(name)
    if isinstance(function, np.ufunc) and len(node.args) > function.nin:
        raise ValueError(
            f"The formula cannot be used: in {factor.name}, {name} has {len(node.args)} arguments "
            f"but takes {function.nin}. Nest the calls; for a base, divide by its logarithm."
        )


def _needs_series(node: ast.AST) -> bool:
    """Return True for a method such as ``x.isin``, or a built-in function such as ``round``."""
    if isinstance(node, ast.Attribute):
        return ast.unparse(node.value) not in ("np", "contr")
    return called_name(node) not in (None, "abs", *FUNCTIONS, *LEARNT_FUNCTIONS)
