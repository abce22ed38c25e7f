"""The Python code of one factor, with its transforms learnt."""

import ast
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from sksmi._formula.formula import Factor
from sksmi._formula.sources import Source
from sksmi._formula.transforms import LEARNERS, Stack, Transform
from sksmi._limits import TooLarge
from sksmi._typing import Array, ColumnName

Cells = Mapping[ColumnName, Array]
Sources = Mapping[ColumnName, Source]
_ARITHMETIC = ("add", "subtract", "exp", "expm1", "log", "log1p", "sqrt", "arcsinh")
"""Of booleans, NumPy would give a logical result, or one in half precision."""


@dataclass(frozen=True)
class Declared:
    """What C() says about the values that it is given."""

    contrasts: Any = None
    levels: Sequence[Hashable] | None = None
    spans_intercept: bool = True


def _counted(value: Any) -> Any:
    """Let booleans add up, where NumPy would take their logical or."""
    return value.astype(float) if getattr(getattr(value, "dtype", 0), "kind", "") == "b" else value


def _logical(value: Any) -> Any:
    """Let zeros and ones, which reach an expression as floats, be operands of |, & and ~."""
    is_float = getattr(getattr(value, "dtype", 0), "kind", "") == "f"
    return value == 1 if is_float and np.isin(value, (0, 1)).all() else value


def _hashed(data: Any, levels: int, *_: Any, **__: Any) -> Array:
    return np.asarray(TRANSFORMS["hashed"](data, levels))


def _declare_hashed(
    levels: int, contrasts: Any = None, *, spans_intercept: bool = False
) -> Declared:
    return Declared(contrasts, range(levels), spans_intercept)


FUNCTIONS = TRANSFORMS | {"C": lambda data: data, "hashed": _hashed}
FUNCTIONS |= {"exp10": partial(np.power, 10.0)}  # formulaic's is the tenth power
FUNCTIONS |= {"_counted_": _counted, "_logical_": _logical}
_DECLARERS: dict[str, Callable[..., Declared]] = {"C": Declared, "hashed": _declare_hashed}


def called(node: ast.AST) -> str | None:
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id
    return None


class _Rewriter(ast.NodeTransformer):
    """Numbers the transforms. Unless they are ``learning``, they take only their first argument."""

    def __init__(self, *, learning: bool) -> None:
        self._learning = learning
        self.transforms: dict[str, str] = {}

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = called(node)
        if function in LEARNERS and node.args:
            key = f"_transform{node.col_offset}_"
            self.transforms[key], node.func = function, ast.Name(key)
            if not self._learning:
                node.args, node.keywords = node.args[:1], []
        self.generic_visit(node)
        if getattr(node.func, "attr", function) in _ARITHMETIC:
            node.args = [_count(argument) for argument in node.args]
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub):
            node.right = _count(node.right)
        elif isinstance(node.op, ast.BitOr | ast.BitAnd):
            node.left, node.right = _flag(node.left), _flag(node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub):
            node.operand = _count(node.operand)
        elif isinstance(node.op, ast.Invert):
            node.operand = _flag(node.operand)
        return node


def _count(node: ast.expr) -> ast.expr:
    return ast.Call(ast.Name("_counted_"), [node], [])


def _flag(node: ast.expr) -> ast.expr:
    return ast.Call(ast.Name("_logical_"), [node], [])


@lru_cache(maxsize=2**14)
def _compiled(code: str) -> CodeType:
    return compile(code, "<formula>", "eval")


class Expression:
    """Gives a factor's values in any rows. Columns are arrays, unless the code needs Series."""

    def __init__(self, factor: Factor) -> None:
        self.factor = factor
        self.declared: Declared | None = None
        self._transforms: dict[str, Transform] = {}
        nodes = list(ast.walk(self._parse()))
        for node in nodes:
            _check_operands(node, factor)
        self._needs_series = any(map(_needs_series, nodes))
        rewriter, tree = _Rewriter(learning=False), self._parse()
        if isinstance(tree, ast.Call) and called(tree) == "C" and tree.args:
            tree = tree.args[0]
        elif isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Mult):
            tree = _count(tree)  # a product is a number, but may be an operand of | or ~
        tree = rewriter.visit(tree)
        self._code, self._outermost = ast.unparse(tree), called(tree)
        self.is_stateful = bool(rewriter.transforms)

    def _parse(self) -> ast.expr:
        tree = ast.parse(self.factor.code, mode="eval").body
        while isinstance(tree, ast.Call) and called(tree) == "I" and len(tree.args) == 1:
            tree = tree.args[0]
        return tree

    def learn(self, cells: Cells, sources: Sources, stack: Stack) -> None:
        """Learn the transforms, and the options of an enclosing C()."""
        rewriter = _Rewriter(learning=True)
        tree = rewriter.visit(self._parse())
        outer = called(tree) or ""

        def learn_and_apply(key: str, x: Any, *args: Any, **options: Any) -> Any:
            self._transforms[key] = LEARNERS[rewriter.transforms[key]](stack, x, *args, **options)
            return self._transforms[key](x)

        def declare(_: Any, *args: Any, **options: Any) -> None:
            self.declared = _DECLARERS[outer](*args, **options)

        functions: dict[str, Any] = {k: partial(learn_and_apply, k) for k in rewriter.transforms}
        if outer in _DECLARERS:
            functions[outer] = declare
        if functions:
            self._run(ast.unparse(tree), cells, sources, functions)

    @property
    def outermost(self) -> Transform:
        """The transform that gives the result, or one that says nothing about its columns."""
        return self._transforms.get(self._outermost or "", Transform())

    def __call__(self, cells: Cells, sources: Sources) -> Any:
        return self._run(self._code, cells, sources, self._transforms)

    def _run(self, code: str, cells: Cells, sources: Sources, functions: Mapping[str, Any]) -> Any:
        names = {**FUNCTIONS, **functions}
        for alias, name in self.factor.columns.items():
            values = sources[name].values(cells[name])
            names[alias] = pd.Series(values) if self._needs_series else values
        try:
            with np.errstate(all="ignore"):
                return eval(_compiled(code), names)
        except TooLarge:
            raise
        except Exception as error:
            power = " For a power, write **." if "^" in code else ""
            raise ValueError(
                f"The formula cannot be used: {self.factor.name} fails on these rows "
                f"({type(error).__name__}: {error}). Correct it, or its columns' values.{power}"
            ) from error


def _check_operands(node: ast.AST, factor: Factor) -> None:
    """NumPy would take a surplus column for the place to write its result."""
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
    """Tell whether this is a method, or a function of Python's such as round."""
    if isinstance(node, ast.Attribute):
        return ast.unparse(node.value) not in ("np", "contr")
    return called(node) not in (None, "abs", *FUNCTIONS)
