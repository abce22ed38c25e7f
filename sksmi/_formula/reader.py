"""Parse the text of a formula against the columns of X."""

import ast
import builtins
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

from formulaic.errors import FormulaicError
from formulaic.parser.types import Token

from sksmi._data.copies import Copies, indicator_name
from sksmi._data.kinds import Kind, kind_of
from sksmi._formula.algebra import ONE_PART, Expansion
from sksmi._formula.aliases import Aliases, quoted
from sksmi._formula.expression import FUNCTIONS, called
from sksmi._formula.formula import Factor, Formula, Term
from sksmi._options import is_integer, listing, suggestion
from sksmi._typing import ColumnName
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning

_ELSEWHERE = {
    "offset": "Pass it as fit(..., offset=).",
    "strata": "Name the column in CoxRegression(strata=).",
    "cluster": "Name the column in SurveyDesign(cluster=).",
    "factor": "Write C(...).",
    "ns": "Write cr(...) for a natural cubic spline.",
    "rcs": "Write cr(...) for a restricted cubic spline.",
}
"""What R users write, and what to do here."""
_AS_PYTHON = "Inside a call, write Python: I(x == 0) for !x, and np.isin(x, [1, 2]) for %in%"
_BACKTICKS = "A name with spaces or signs goes in backticks"


def read_formula(
    text: str, X: Copies, promised: Iterable[ColumnName] = (), marks: Sequence[ColumnName] = ()
) -> Formula:
    """Parse a formula. It may name columns that X does not have yet.

    Those are ``promised``, or the ``marks`` of holes, which a dot includes too.
    """
    if not isinstance(text, str):
        raise TypeError(f"formula must be a string such as 'y ~ a + C(b)'; got {text!r}.")
    names = [*(n for n in X.index.names if n is not None), *X.carried, *promised, *marks, *X.names]
    aliases = Aliases("")
    try:
        aliases = Aliases(text, map(str, names))
        return _Reader(aliases, X, names, [*X.names, *marks]).formula()
    except (FormulaicError, SyntaxError) as error:
        cause = aliases.written(str(error).strip().splitlines()[0])
        advice = _AS_PYTHON if "!" in text.replace("!=", "") or "%in%" in text else _BACKTICKS
        raise ValueError(f"The formula cannot be used: {cause} Correct it. {advice}.") from error


class _Reader:
    """In the code of a factor each column has a number, so that no name is ever evaluated."""

    def __init__(
        self, aliases: Aliases, X: Copies, names: list[ColumnName], features: list[ColumnName]
    ) -> None:
        self._aliases, self._X, self._features, self._has_dot = aliases, X, features, False
        self._known: dict[str, ColumnName] = {f"x{n}": n for n in names if is_integer(n)}
        self._known |= {str(name): name for name in names}
        self._known |= {name: name for name in names if isinstance(name, str)}  # "1" before 1
        self._codes: dict[ColumnName, str] = {}
        self._factors: dict[str, Factor] = {}
        self._unknown: dict[str, str] = {}
        """For the code of each factor with a name that is no column, that name."""

    def formula(self) -> Formula:
        left, right = self._sides()
        groups = re.finditer(r"(^|\+)\s*\([^()]*\|", right)  # as in a mixed model of R's
        if any(_depth(right[: group.start()]) == 0 for group in groups):
            raise ValueError(ONE_PART)
        outcome = self._outcome(left) if left else ()
        expansion = Expansion(right, self._factor, lambda: self._others(Term(outcome).columns))
        for factor in (*outcome, *(f for term in expansion.terms for f in term.factors)):
            if factor.code in self._unknown:
                raise ValueError(self._no_column(self._unknown[factor.code], "in the formula"))
        plain = {term.key for term in expansion.terms}
        if both := [factor.name for factor in outcome if frozenset([factor.code]) in plain]:
            raise ValueError(
                f"The formula has {listing(both)} on both sides. Take it off the right."
            )
        unknown = [self._no_column(name, "after a minus sign") for name in self._unknown.values()]
        emit(map(SMIWarning, unknown + expansion.doubts))
        terms = _by_name(expansion.terms)
        return Formula(
            self._aliases.written(left), outcome, terms, expansion.intercept, self._has_dot
        )

    def _no_column(self, name: str, where: str) -> str:
        return (
            f"{name!r}, {where}, is not a column of X.{suggestion(name, self._known)} The columns "
            f"are {listing(self._X.names)}. {_BACKTICKS}, and a constant is written out."
        )

    def _sides(self) -> tuple[str, str]:
        code = self._aliases.code
        for position, sign in enumerate(code):
            if sign == "~" and _depth(code[:position]) == 0:
                return code[:position].strip(), code[position + 1 :]
        return "", code

    def _others(self, outcome: list[ColumnName]) -> list[Factor]:
        """Return what a dot stands for."""
        self._has_dot, telling = True, {*outcome, *map(indicator_name, outcome)}
        return [
            self._column(f"x{name}" if self._known.get(f"x{name}") == name else str(name))
            for name in self._features
            if name not in telling
        ]

    def _outcome(self, left: str) -> tuple[Factor, ...]:
        if re.fullmatch(r"[\w.]+", left):
            name = self._aliases.name(left)
            column = self._known.get(name, name)  # it may be absent, if y is passed on its own
            code = self._code(column)
            return (Factor(code, name, quoted(name), {code: column}, is_column=True),)
        node, written = ast.parse(left, mode="eval").body, self._aliases.written(left)
        if isinstance(node, ast.Set):
            return (self._expression(left[1:-1]),)
        if not isinstance(node, ast.Call):
            raise ValueError(
                f"The left side {written} must be one outcome. Wrap arithmetic in I()."
            )
        if called(node) not in ("Surv", "C"):
            return (self._expression(left),)
        parts = [*node.args, *(keyword.value for keyword in node.keywords)]
        if [keyword.arg for keyword in node.keywords] == ["event", "time"]:
            parts.reverse()
        if len(parts) != (2 if called(node) == "Surv" else 1):
            raise ValueError(
                f"The left side {written} is not supported. Write Surv(time, event) for "
                "right-censored times, or the name of one column."
            )
        return tuple(
            self._outcome(
                part.id
                if isinstance(part, ast.Name)
                else f"I({ast.get_source_segment(left, part)})"
            )[0]
            for part in parts
        )

    def _factor(self, token: Token) -> Factor:
        if token.kind is Token.Kind.PYTHON:
            text = token.source[token.source_start : token.source_end + 1]
            factor = self._expression(text.removeprefix("{"))
        elif token.kind is Token.Kind.NAME and token.token not in self._aliases.strings:
            factor = self._column(self._aliases.name(token.token))
        else:
            raise ValueError(
                f"The formula cannot be used: {self._aliases.written(token.token)} is a constant. "
                "Put a column's name in backticks, and arithmetic in I()."
            )
        return self._factors.setdefault(factor.code, factor)

    def _code(self, column: ColumnName) -> str:
        return self._codes.setdefault(column, f"_column{len(self._codes)}_")

    def _column(self, name: str) -> Factor:
        if name not in self._known:
            self._unknown[repr(name)] = name
            return Factor(repr(name), name, quoted(name), {}, is_column=True)
        code = self._code(self._known[name])
        return Factor(code, name, quoted(name), {code: self._known[name]}, is_column=True)

    def _expression(self, text: str) -> Factor:
        text = text.strip()
        tree = ast.parse(text, mode="eval").body
        name = self._name(ast.get_source_segment(text, tree) or text, ast.unparse(tree))
        if any(map(self._is_power, ast.walk(tree))):
            tree = ast.parse(text.replace("^", "**"), mode="eval").body
            if any(map(self._joins_booleans, ast.walk(tree))):
                raise ValueError(
                    f"In {name}, ^ is both a power and an exclusive or. Write ** for the power, "
                    "and != or np.logical_xor between booleans."
                )
        if _compares_bits(text):
            message = (
                f"In {name}, & and | bind more tightly than a comparison. Put brackets round each "
                "comparison, as in (a > 0) & b."
            )
            emit([SMIWarning(message)])
        is_call = isinstance(tree, ast.Call) and re.fullmatch(r"[\w.]+", ast.unparse(tree.func))
        nodes = self._column_nodes(tree)
        factors = [self._column(self._aliases.name(node.id)) for node in nodes]
        if not factors:
            raise ValueError(f"{name!r}, in the formula, uses no column. Remove it.")
        for node, factor in zip(nodes, factors, strict=True):
            node.id = factor.code
        code = self._aliases.written(ast.unparse(tree), standard_quotes=True)
        if unknown := [factor.name for factor in factors if not factor.columns]:
            self._unknown[code] = unknown[0]
        columns = {key: column for factor in factors for key, column in factor.columns.items()}
        of_column = called(tree) == "C" and any(a in nodes for a in getattr(tree, "args", [])[:1])
        return Factor(code, name, name if is_call else f"{{{name}}}", columns, False, of_column)

    def _name(self, text: str, standard: str) -> str:
        """Name an expression as it is written, if only its spaces and quotes are not standard."""
        # Python would drop the brackets of (a + b)^2, where it reads a logical operator.
        if "^" in text or "".join(text.split()) == "".join(standard.split()):
            return self._aliases.written(text)
        return self._aliases.written(standard, standard_quotes=True)

    def _is_power(self, node: ast.AST) -> bool:
        """Tell whether this is a ^ of numbers, as in R, and not Python's exclusive or."""
        if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)):
            return False
        return self._is_number(node.left) or self._is_number(node.right)

    def _joins_booleans(self, node: ast.AST) -> bool:
        if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow)):
            return False
        sides = node.left, node.right
        return not any(isinstance(side, ast.Call) or self._is_number(side) for side in sides)

    def _is_number(self, node: ast.expr) -> bool:
        match node:
            case ast.Constant(value):
                return value != 1  # flag ^ 1 negates
            case ast.Name(code):
                column = self._known.get(self._aliases.name(code))
                is_there = column is not None and self._X.has(column)
                return not (is_there and kind_of(self._X.column(column)) is Kind.BOOLEAN)
            case ast.BinOp(op=operator) | ast.UnaryOp(op=operator):
                return not isinstance(operator, ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert)
        return False

    def _column_nodes(self, tree: ast.expr) -> list[ast.Name]:
        """Return the names that stand for columns. A column hides no function of its name."""
        functions: list[ast.AST] = []
        for node in ast.walk(tree):
            match node:
                case ast.Attribute(value=ast.Name("np" | "contr") as module):
                    functions.append(module)
                case ast.Call(func=ast.Name(name) as function, args=args, keywords=keywords):
                    if not _is_function(name):
                        fix = "Use NumPy's, as np.sqrt(x), or add the column to X."
                        raise ValueError(
                            f"The formula calls {self._aliases.written(name)}(), which it does "
                            f"not know. {_ELSEWHERE.get(name, fix)}"
                        )
                    options = [*args[1:], *(k.value for k in keywords)] if name == "C" else []
                    functions += [function, *(o for o in options if ast.unparse(o) in FUNCTIONS)]
        return [
            node
            for node in ast.walk(tree)
            if isinstance(node, ast.Name)
            and node not in functions
            and node.id not in self._aliases.strings
            and (node.id in self._known or not _is_function(node.id))
        ]


def _depth(code: str) -> int:
    """Count the brackets that are still open."""
    return sum(map(code.count, "([{")) - sum(map(code.count, ")]}"))


def _compares_bits(text: str) -> bool:
    """Tell whether a comparison has a side such as ``0 & b``, without brackets of its own."""
    if "&" not in text and "|" not in text:
        return False
    code = " ".join(text.splitlines()).encode()
    nodes = (n for n in ast.walk(ast.parse(code, mode="eval")) if isinstance(n, ast.Compare))
    return any(
        isinstance(side, ast.BinOp)
        and isinstance(side.op, ast.BitAnd | ast.BitOr)
        and code[: side.col_offset].strip()[-1:] + code[side.end_col_offset :].strip()[:1] != b"()"
        for node in nodes
        for side in (node.left, *node.comparators)
    )


def _is_function(name: str) -> bool:
    return name in FUNCTIONS or hasattr(builtins, name)


def _by_name(terms: list[Term]) -> dict[str, Term]:
    """Name the terms. Where two would be alike, as `a:b` and a:b, a column keeps its quotes."""
    counts = Counter(term.name for term in terms)
    alike = {f.code for term in terms if counts[term.name] > 1 for f in term.factors if f.is_column}
    if alike:
        terms = [
            Term(tuple(replace(f, name=f.source) if f.code in alike else f for f in term.factors))
            for term in terms
        ]
    if twice := [name for name, count in Counter(t.name for t in terms).items() if count > 1]:
        raise ValueError(f"Two terms have the name {listing(twice)}. Rename one of their columns.")
    return {term.name: term for term in terms}
