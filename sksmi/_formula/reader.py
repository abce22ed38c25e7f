"""Parse the text of a formula against the columns of X."""

import ast
import builtins
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from keyword import iskeyword

import formulaic
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from sksmi._data.copies import Copies
from sksmi._formula.formula import Factor, Formula, Term
from sksmi._options import is_integer, listing, suggestion
from sksmi._typing import ColumnName

_STRING = r'"(?:[^"\\]|\\.)*"' r"|'(?:[^'\\]|\\.)*'"
_QUOTED = re.compile(rf"`(?P<ticked>[^`]*)`|\bQ\(\s*(?P<called>{_STRING})\s*\)|{_STRING}")
_ALIAS = re.compile(r"_quoted\d+_")
_ELSEWHERE = {
    "offset": "Pass it as fit(..., offset=).",
    "strata": "Name the column in CoxRegression(strata=).",
    "cluster": "Name the column in SurveyDesign(cluster=).",
    "factor": "Write C(...).",
    "ns": "Write cr(...) for a natural cubic spline.",
    "rcs": "Write cr(...) for a restricted cubic spline.",
}
"""What R users write, and what to do here."""


@contextmanager
def explaining_errors() -> Iterator[None]:
    try:
        yield
    except (FormulaicError, SyntaxError) as error:
        first_line = str(error).strip().splitlines()[0]
        raise ValueError(
            f"The formula cannot be used: {_ALIAS.sub('`...`', first_line)} Correct it; a name "
            "with spaces or signs goes in backticks."
        ) from error


def read_formula(text: str, X: Copies, promised: Iterable[ColumnName] = ()) -> Formula:
    """Parse a formula. It may name the ``promised`` columns, which X does not have yet."""
    if not isinstance(text, str):
        raise TypeError(f"formula must be a string such as 'y ~ a + C(b)'; got {text!r}.")
    with explaining_errors():
        return _Reader(text, X, promised).formula()


class _Reader:
    """Quoted names get aliases, so that no column's name is ever evaluated as code."""

    def __init__(self, text: str, X: Copies, promised: Iterable[ColumnName]) -> None:
        self._features = X.names
        names = [*(n for n in X.index.names if n is not None), *X.carried, *promised, *X.names]
        self._known: dict[str, ColumnName] = {f"x{n}": n for n in names if is_integer(n)}
        self._known |= {str(name): name for name in names}
        self._quoted: dict[str, tuple[str, str]] = {}
        """For each alias, the column's name and how the formula writes it."""
        self._code = _QUOTED.sub(self._alias, text)

    def _alias(self, match: re.Match[str]) -> str:
        if match["ticked"] is None and match["called"] is None:
            return match[0]
        name = match["ticked"] if match["called"] is None else ast.literal_eval(match["called"])
        if name.isidentifier() and name in self._known and not iskeyword(name):
            return name
        if self._code_name(name) == name:
            self._quoted[f"_quoted{len(self._quoted)}_"] = name, match[0]
        return self._code_name(name)

    def _code_name(self, name: str) -> str:
        return next((alias for alias, (own, _) in self._quoted.items() if own == name), name)

    def formula(self) -> Formula:
        left, right = self._sides()
        outcome = self._outcome(left) if left else ()
        spare = [
            self._code_name(f"x{name}" if is_integer(name) else str(name))
            for name in self._features
            if name not in Term(outcome).columns
        ]
        is_mixed_model = re.search(r"(^|\+)\s*\([^()]*\|", right)
        context = {"__formulaic_variables_available__": spare}
        parsed = None if is_mixed_model else formulaic.Formula.from_spec(right, context=context)
        if not isinstance(parsed, formulaic.SimpleFormula):
            raise ValueError(
                "The formula must have at most one '~', and no '|'. For clusters, use "
                "Wald(cov=SurveyDesign(cluster=...)), or pool mixed models with inference.pool."
            )
        terms = [
            Term(tuple(self._factor(f.expr, f.eval_method.value == "lookup") for f in term.factors))
            for term in parsed
            if term != "1"
        ]
        by_name = {term.name: term for term in terms}
        if both := [factor.name for factor in outcome if factor.name in by_name]:
            raise ValueError(
                f"The formula has {listing(both)} on both sides. Take it off the right."
            )
        return Formula(self._restored(left), outcome, by_name, len(terms) < len(parsed))

    def _sides(self) -> tuple[str, str]:
        depth = 0
        for token in re.finditer(rf"{_STRING}|[~()\[\]{{}}]", self._code):
            depth += (token[0] in "([{") - (token[0] in ")]}")
            if token[0] == "~" and depth == 0:
                return self._code[: token.start()].strip(), self._code[token.end() :]
        return "", self._code

    def _outcome(self, left: str) -> tuple[Factor, ...]:
        if re.fullmatch(r"[\w.]+", left):
            # Its column may be absent, if y is passed on its own.
            name = self._quoted.get(left, (left,))[0]
            return (Factor(left, name, {left: self._known.get(name, name)}, is_column=True),)
        node = ast.parse(left, mode="eval").body
        if _called(node) in ("Surv", "C"):
            assert isinstance(node, ast.Call)
            parts = [*node.args, *(keyword.value for keyword in node.keywords)]
            if [keyword.arg for keyword in node.keywords] == ["event", "time"]:
                parts.reverse()
            if len(parts) != (2 if _called(node) == "Surv" else 1):
                raise ValueError(
                    f"The left side {self._restored(left)} is not supported. Write Surv(time, "
                    "event) for right-censored times, or the name of one column."
                )
            codes = [
                ast.unparse(p) if isinstance(p, ast.Name) else f"I({ast.unparse(p)})" for p in parts
            ]
            return tuple(self._outcome(code)[0] for code in codes)
        if not isinstance(node, ast.Call | ast.Set):
            raise ValueError(
                f"The left side {self._restored(left)} must be one outcome. Wrap arithmetic in I()."
            )
        return (
            self._factor(ast.unparse(node.elts[0] if isinstance(node, ast.Set) else node), False),
        )

    def _factor(self, code: str, is_column: bool) -> Factor:
        if is_column:
            return Factor(
                code, self._quoted.get(code, (code,))[0], {code: self._column(code)}, True
            )
        tree = ast.parse(code, mode="eval").body
        calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
        for function in filter(None, map(_called, calls)):
            if function not in TRANSFORMS and not hasattr(builtins, function):
                fix = _ELSEWHERE.get(
                    function, "Use NumPy's, as np.sqrt(x), or add the column to X."
                )
                raise ValueError(f"The formula calls {function}(), which it does not know. {fix}")
        functions = [call.func for call in calls]
        names = [n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and n not in functions]
        columns = {
            name: self._column(name)
            for name in names
            if name in self._known or not (name in TRANSFORMS or hasattr(builtins, name))
        }
        if not columns:
            raise ValueError(f"{code!r}, in the formula, uses no column. Remove it.")
        of_column = _called(tree) == "C" and isinstance(calls[0].args[0], ast.Name)
        return Factor(code, self._restored(self._as_written(code)), columns, False, of_column)

    def _column(self, code: str) -> ColumnName:
        name = self._quoted.get(code, (code,))[0]
        if name not in self._known:
            raise ValueError(
                f"{name!r}, in the formula, is not a column of X.{suggestion(name, self._known)} "
                f"The columns are {listing(self._features)}. A name with spaces or signs goes in "
                "backticks, and a constant is written out."
            )
        return self._known[name]

    def _as_written(self, code: str) -> str:
        """Undo formulaic's changes of spaces and quotes."""
        tokens = re.findall(r"\w+|\S", code)
        pattern = r"\s*".join("['\"]" if token in "'\"" else re.escape(token) for token in tokens)
        found = re.search(pattern, self._code)
        return found[0] if found else code

    def _restored(self, code: str) -> str:
        return _ALIAS.sub(lambda alias: self._quoted[alias[0]][1], code)


def _called(node: ast.AST) -> str | None:
    is_plain_call = isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
    return node.func.id if is_plain_call else None  # type: ignore[attr-defined]
