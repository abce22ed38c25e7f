"""Parse the text of a formula against the columns of X."""

import ast
import builtins
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

from formulaic.errors import FormulaicError
from formulaic.parser.types import Token

from sksmi._data.imputed_data import ImputedData, indicator_name
from sksmi._data.kinds import Kind, kind_of
from sksmi._formula.algebra import ONE_PART, Expansion
from sksmi._formula.aliases import Aliases, quoted
from sksmi._formula.expression import FUNCTIONS, LEARNT_FUNCTIONS, called_name
from sksmi._formula.formula import Factor, Formula, Term
from sksmi._options import is_integer, listing, suggestion
from sksmi._typing import ColumnName
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning

_ADVICE_FOR_R_FUNCTIONS = {
    "offset": "Pass it as fit(..., offset=).",
    "strata": "Name the column in CoxRegression(strata=).",
    "cluster": "Name the column in SurveyDesign(cluster=).",
    "factor": "Write C(...).",
    "rcs": "Write ns(x, df) for a restricted cubic spline with df + 1 knots.",
}
_WRITE_PYTHON = "Inside a call, write Python: I(x == 0) for !x, and np.isin(x, [1, 2]) for %in%"
_USE_BACKTICKS = "A name with spaces or signs goes in backticks"


def read_formula(
    text: str,
    X: ImputedData,
    future_columns: Iterable[ColumnName] = (),
    indicators: Sequence[ColumnName] = (),
) -> Formula:
    """Parse a formula.

    Beside the columns of X it may name those that an imputer will add: ``future_columns``, and
    the missing-value ``indicators``. A dot includes the indicators too.
    """
    if not isinstance(text, str):
        raise TypeError(f"formula must be a string such as 'y ~ a + C(b)'; got {text!r}.")
    names = [*X.index_names, *X.carried, *future_columns, *indicators, *X.names]
    aliases = Aliases("")  # for the error message, if making the aliases fails
    try:
        aliases = Aliases(text, map(str, names))
        return _Reader(aliases, X, names, [*X.names, *indicators]).read()
    except (FormulaicError, SyntaxError) as error:
        cause = aliases.written(str(error).strip().splitlines()[0])
        advice = _WRITE_PYTHON if re.search(r"!(?!=)|%in%", text) else _USE_BACKTICKS
        raise ValueError(f"The formula cannot be used: {cause} Correct it. {advice}.") from error


class _Reader:
    """Reads one formula, which may use ``names``. A dot stands for the ``features``.

    In the code of a factor each column gets a numbered alias, so that no name is ever evaluated.
    """

    def __init__(
        self, aliases: Aliases, X: ImputedData, names: list[ColumnName], features: list[ColumnName]
    ) -> None:
        self._aliases = aliases
        self._X = X
        self._features = features
        # An array's column 1 is written x1 or `1`. A column that is named "1" takes precedence.
        self._column_of_name: dict[str, ColumnName] = {
            **{f"x{name}": name for name in names if is_integer(name)},
            **{str(name): name for name in names},
            **{name: name for name in names if isinstance(name, str)},
        }
        self._code_of_column: dict[ColumnName, str] = {}
        self._factor_of_code: dict[str, Factor] = {}
        self._unknown_names: dict[str, str] = {}
        """By the code of a factor, a name in it that is no column."""

    def read(self) -> Formula:
        """Parse both sides, and check that all their names are columns."""
        left, right = self._split_sides()
        for random_effect in re.finditer(r"(^|\+)\s*\([^()]*\|", right):  # such as + (1 | site)
            if _bracket_depth(right[: random_effect.start()]) == 0:
                raise ValueError(ONE_PART)
        outcome = self._read_outcome(left) if left else ()
        expansion = Expansion(right, self._read_factor, lambda: self._read_dot(outcome))
        for term in (Term(outcome), *expansion.terms):
            for factor in term.factors:
                if factor.code in self._unknown_names:
                    name = self._unknown_names[factor.code]
                    raise ValueError(self._not_a_column(name, "in the formula"))
        keys = {term.key for term in expansion.terms}
        on_both_sides = [factor.name for factor in outcome if frozenset([factor.code]) in keys]
        if on_both_sides:
            raise ValueError(
                f"The formula has {listing(on_both_sides)} on both sides. Take it off the right."
            )
        # An unknown name that is in no term can only have been subtracted.
        subtracted = self._unknown_names.values()
        messages = [self._not_a_column(name, "after a minus sign") for name in subtracted]
        emit(map(SMIWarning, messages + expansion.messages))
        terms = _name_terms(expansion.terms)
        return Formula(
            self._aliases.written(left), outcome, terms, expansion.intercept, expansion.has_dot
        )

    def _not_a_column(self, name: str, where: str) -> str:
        return (
            f"{name!r}, {where}, is not a column of X.{suggestion(name, self._column_of_name)} "
            f"The columns are {listing(self._X.names)}. {_USE_BACKTICKS}, and a constant is "
            "written out."
        )

    def _split_sides(self) -> tuple[str, str]:
        """Split the code at the first ~ outside brackets. Without one, it is all right side."""
        code = self._aliases.code
        for tilde in re.finditer("~", code):
            if _bracket_depth(code[: tilde.start()]) == 0:
                return code[: tilde.start()].strip(), code[tilde.end() :]
        return "", code

    def _read_dot(self, outcome: tuple[Factor, ...]) -> list[Factor]:
        """Return a factor for each feature, except the outcome and its missing-value indicator."""
        outcome_columns = Term(outcome).columns
        excluded = {*outcome_columns, *map(indicator_name, outcome_columns)}
        factors = []
        for name in self._features:
            if name not in excluded:
                is_position = self._column_of_name.get(f"x{name}") == name
                factors.append(self._read_column(f"x{name}" if is_position else str(name)))
        return factors

    def _read_outcome(self, left: str) -> tuple[Factor, ...]:
        """Return the factors of the left side: y, or the time and the event of ``Surv``."""
        if re.fullmatch(r"[\w.]+", left):
            return (self._read_outcome_column(left),)
        node = ast.parse(left, mode="eval").body
        written = self._aliases.written(left)
        if isinstance(node, ast.Set):  # formulaic's {a + b} means I(a + b)
            return (self._read_expression(left[1:-1]),)
        if not isinstance(node, ast.Call):
            raise ValueError(
                f"The left side {written} must be one outcome. Wrap arithmetic in I()."
            )
        n_arguments = {"Surv": 2, "C": 1}.get(ast.unparse(node.func))
        if n_arguments is None:
            return (self._read_expression(left),)
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        if [keyword.arg for keyword in node.keywords] == ["event", "time"]:
            arguments.reverse()
        if len(arguments) != n_arguments:
            raise ValueError(
                f"The left side {written} is not supported. Write Surv(time, event) for "
                "right-censored times, or the name of one column."
            )
        factors = []
        for argument in arguments:
            if isinstance(argument, ast.Name):
                factors.append(self._read_outcome_column(argument.id))
            else:
                factors.append(
                    self._read_expression(f"I({ast.get_source_segment(left, argument)})")
                )
        return tuple(factors)

    def _read_outcome_column(self, word: str) -> Factor:
        """Return the factor of an outcome's name. X may lack it, if y is passed separately."""
        name = self._aliases.name(word)
        return self._column_factor(name, self._column_of_name.get(name, name))

    def _read_factor(self, token: Token) -> Factor:
        """Return the factor for a name or a call. If it occurs twice, its first spelling stays."""
        if token.kind is Token.Kind.PYTHON:
            text = token.source[token.source_start : token.source_end + 1]
            factor = self._read_expression(text.removeprefix("{"))
        elif token.kind is Token.Kind.NAME and token.token not in self._aliases.strings:
            factor = self._read_column(self._aliases.name(token.token))
        else:
            raise ValueError(
                f"The formula cannot be used: {self._aliases.written(token.token)} is a constant. "
                "Put a column's name in backticks, and arithmetic in I()."
            )
        return self._factor_of_code.setdefault(factor.code, factor)

    def _read_column(self, name: str) -> Factor:
        """Return a column's factor. An unknown name is recorded, and gets one without columns."""
        if name in self._column_of_name:
            return self._column_factor(name, self._column_of_name[name])
        self._unknown_names[repr(name)] = name
        return Factor(repr(name), name, quoted(name), {}, is_column=True)

    def _column_factor(self, name: str, column: ColumnName) -> Factor:
        code = self._code_of_column.setdefault(column, f"_column{len(self._code_of_column)}_")
        return Factor(code, name, quoted(name), {code: column}, is_column=True)

    def _read_expression(self, text: str) -> Factor:
        """Return the factor for Python code such as ``np.log(a + 1)``."""
        text = text.strip()
        tree = ast.parse(text, mode="eval").body
        name = self._name_expression(text, tree)
        if any(map(self._is_caret_power, ast.walk(tree))):
            tree = ast.parse(text.replace("^", "**"), mode="eval").body
            if any(map(self._is_power_of_booleans, ast.walk(tree))):
                raise ValueError(
                    f"In {name}, ^ is both a power and an exclusive or. Write ** for the power, "
                    "and != or np.logical_xor between booleans."
                )
        if _has_unbracketed_logic(text):
            message = (
                f"In {name}, & and | bind more tightly than a comparison. Put brackets round each "
                "comparison, as in (a > 0) & b."
            )
            emit([SMIWarning(message)])
        is_call = isinstance(tree, ast.Call) and re.fullmatch(r"[\w.]+", ast.unparse(tree.func))
        source = name if is_call else f"{{{name}}}"

        column_nodes = self._find_column_nodes(tree)
        if not column_nodes:
            raise ValueError(f"{name!r}, in the formula, uses no column. Remove it.")
        operands = [self._read_column(self._aliases.name(node.id)) for node in column_nodes]
        for node, operand in zip(column_nodes, operands, strict=True):
            node.id = operand.code
        code = self._aliases.written(ast.unparse(tree), standard_quotes=True)
        columns: dict[str, ColumnName] = {}
        for operand in operands:
            columns.update(operand.columns)
            if not operand.columns:
                self._unknown_names.setdefault(code, operand.name)
        first_argument = getattr(tree, "args", [])[:1]
        is_category = called_name(tree) == "C" and not set(column_nodes).isdisjoint(first_argument)
        return Factor(code, name, source, columns, is_column=False, is_category=is_category)

    def _name_expression(self, text: str, tree: ast.expr) -> str:
        """Name an expression as it is written, unless Python's spelling differs beyond spaces."""
        written = str(ast.get_source_segment(text, tree))
        standard = ast.unparse(tree)
        # Python would drop the brackets of (a + b)^2, where it reads a logical operator.
        if "^" in written or "".join(written.split()) == "".join(standard.split()):
            return self._aliases.written(written)
        return self._aliases.written(standard, standard_quotes=True)

    def _is_caret_power(self, node: ast.AST) -> bool:
        """Return True for a ^ beside a number, which is R's power and not Python's exclusive or."""
        match node:
            case ast.BinOp(left, ast.BitXor(), right):
                return self._is_number(left) or self._is_number(right)
        return False

    def _is_power_of_booleans(self, node: ast.AST) -> bool:
        match node:
            case ast.BinOp(left, ast.Pow(), right):
                sides = (left, right)
                return not any(isinstance(s, ast.Call) or self._is_number(s) for s in sides)
        return False

    def _is_number(self, node: ast.expr) -> bool:
        """Return True if the syntax and the columns' dtypes show that an operand is no boolean."""
        match node:
            case ast.Constant(value):
                return value != 1  # flag ^ 1 negates
            case ast.Name(word):
                column = self._column_of_name.get(self._aliases.name(word))
                if column is None or not self._X.has(column):
                    return True
                return kind_of(self._X.column(column)) is not Kind.BOOLEAN
            case ast.BinOp(op=operator) | ast.UnaryOp(op=operator):
                return not isinstance(operator, ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert)
        return False

    def _find_column_nodes(self, tree: ast.expr) -> list[ast.Name]:
        """Return the names that stand for columns. A function is not hidden by a column's name."""
        functions: list[ast.AST] = []
        for node in ast.walk(tree):
            match node:
                case ast.Attribute(value=ast.Name("np" | "contr") as module):
                    functions.append(module)
                case ast.Call(func=ast.Name("C") as function, args=args, keywords=keywords):
                    options = [*args[1:], *(keyword.value for keyword in keywords)]
                    contrasts = [option for option in options if ast.unparse(option) in FUNCTIONS]
                    functions += [function, *contrasts]
                case ast.Call(func=ast.Name(name) as function):
                    self._check_function(name)
                    functions.append(function)
        return [
            node
            for node in ast.walk(tree)
            if isinstance(node, ast.Name)
            and node not in functions
            and node.id not in self._aliases.strings
            and (node.id in self._column_of_name or not _is_function(node.id))
        ]

    def _check_function(self, name: str) -> None:
        if not _is_function(name):
            fix = "Use NumPy's, as np.sqrt(x), or add the column to X."
            raise ValueError(
                f"The formula calls {self._aliases.written(name)}(), which it does not know. "
                f"{_ADVICE_FOR_R_FUNCTIONS.get(name, fix)}"
            )


def _bracket_depth(code: str) -> int:
    """Count the brackets that are still open at the end of the code."""
    return sum(map(code.count, "([{")) - sum(map(code.count, ")]}"))


def _has_unbracketed_logic(text: str) -> bool:
    """Return True for code such as ``a > 0 & b``, which Python reads as ``a > (0 & b)``."""
    code = " ".join(text.splitlines()).encode()  # the offsets of nodes count bytes
    for node in ast.walk(ast.parse(code, mode="eval")):
        if not isinstance(node, ast.Compare):
            continue
        for side in (node.left, *node.comparators):
            match side:
                case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                    before = code[: side.col_offset].strip()[-1:]
                    after = code[side.end_col_offset :].strip()[:1]
                    if before + after != b"()":
                        return True
    return False


def _is_function(name: str) -> bool:
    return name in FUNCTIONS or name in LEARNT_FUNCTIONS or hasattr(builtins, name)


def _name_terms(terms: list[Term]) -> dict[str, Term]:
    """Return the terms by name. If two would share one, as `a:b` and a:b, columns keep quotes."""
    counts = Counter(term.name for term in terms)
    quoted_factors = {
        factor.code: replace(factor, name=factor.source)
        for term in terms
        for factor in term.factors
        if counts[term.name] > 1 and factor.is_column
    }
    named: dict[str, Term] = {}
    for term in terms:
        term = Term(tuple(quoted_factors.get(factor.code, factor) for factor in term.factors))
        if term.name in named:
            raise ValueError(f"Two terms have the name {term.name!r}. Rename one of their columns.")
        named[term.name] = term
    return named
