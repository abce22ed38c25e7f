"""The report of a fitted test, for a terminal and for a notebook."""

from html import escape
from textwrap import fill
from typing import Self

import numpy as np

from sksmi._core.methods import Method
from sksmi._core.procedure import Procedure
from sksmi._core.references import REFERENCES, ShiftedF, SimulatedReference
from sksmi._core.result import SMIResult
from sksmi._typing import Array

_TITLE = "Stacked multiple imputation test"
_MIN_ROWS = 60
"""With fewer rows, the paper's test may reject half as often as it should, or less."""
_NEGLIGIBLE_ODDS = 0.05
"""With smaller mean odds of missing information, the paper's approximations do no harm."""


class Summary(str):
    """Text that also shows as a table in a notebook."""

    _rows: list[tuple[str, str]]

    @classmethod
    def of(cls, rows: list[tuple[str, str]]) -> Self:
        """Lay out pairs of a label and a text in two columns."""
        width = max(len(label) for label, _ in rows) + 2
        lines = [
            fill(
                text,
                88,
                initial_indent=label.ljust(width),
                subsequent_indent=" " * width,
                break_on_hyphens=False,
            )
            for label, text in rows
        ]
        summary = cls("\n".join([_TITLE, "=" * len(_TITLE), *lines]))
        summary._rows = rows
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        left = 'style="text-align:left"'
        body = "".join(
            f"<tr><th {left}>{escape(label)}</th><td {left}>{escape(text)}</td></tr>"
            for label, text in self._rows
        )
        classes = "tex2jax_ignore mathjax_ignore"  # a $ in a name is not mathematics
        return f'<table class="{classes}"><caption>{_TITLE}</caption>{body}</table>'


def summarise(
    hypothesis: str, result: SMIResult, method: Method, n_units: float, warnings: list[str]
) -> Summary:
    """Return the report of a test on ``n_units`` rows, ending with the warnings that it raised."""
    rows = [
        ("Null hypothesis", hypothesis),
        ("D", f"{result.D:.4g}"),
        ("Degrees of freedom, k", str(result.k)),
        ("Imputations, m", str(result.m)),
        ("p-value", _format_pvalue(result)),
        ("Odds of missing information", f"{_format_numbers(result.r)} (mean {result.mean_r:.3f})"),
        ("Fractions of missing information", _format_numbers(result.r / (1 + result.r))),
    ]
    if isinstance(method, Procedure):
        rows += _describe_procedure(result, method, n_units)
    else:
        assert isinstance(result.reference, ShiftedF)
        df = f"{result.reference.df1:.4g} and {result.reference.df2:.5g} degrees of freedom"
        rows.append(("Method", f"adaptive, F with {df}"))
    return Summary.of(rows + [("Warning", message) for message in warnings])


def _describe_procedure(result: SMIResult, procedure: Procedure, n: float) -> list[tuple[str, str]]:
    """Return the rows that name the method, and that say when it may not hold its level."""
    rule = procedure.rule if isinstance(procedure.rule, str) else "custom"
    method = f"{rule} rule, {procedure.odds} odds, {REFERENCES[procedure.reference]}"
    rows = [("Method", method if result.mean_r else "chi-squared, as no information is missing")]
    if procedure.odds == "moments" and _odds_look_unequal(result):
        advice = (
            "The odds look unequal, and then this test rejects too often. Try method='adaptive', "
            "or odds='spectral'."
        )
        rows.append(("Note", advice))
    if result.m == 2 and result.mean_r > 0 and procedure.reference != "f":
        advice = "With 2 imputations this test rejects too often. Use more, or try reference='f'."
        rows.append(("Note", advice))
    if result.mean_r > _NEGLIGIBLE_ODDS and n < _MIN_ROWS:
        advice = (
            f"With only {n:.0f} rows this test does not hold its level. It is far too conservative "
            "if many covariates are imputed, and may reject too often if few are. Use "
            "method='adaptive'."
        )
        rows.append(("Note", advice))
    return rows


def _odds_look_unequal(result: SMIResult) -> bool:
    # Under equal odds, sqrt(m) times the squared coefficient of variation exceeds 2 about
    # one time in ten. Odds that are tiny, or nearly equal, do no harm.
    threshold = max(2 / np.sqrt(result.m), 0.25)
    return (
        result.k > 1
        and result.mean_r > _NEGLIGIBLE_ODDS
        and result.var_r > threshold * result.mean_r**2
    )


def _format_pvalue(result: SMIResult) -> str:
    """Format the p-value, from its logarithm if it would underflow."""
    if isinstance(result.reference, SimulatedReference) and result.pvalue == 0:
        return f"< {1 / len(result.reference.draws):.2g} (no simulated value reached D)"
    if result.pvalue > 1e-300 or not np.isfinite(result.log_pvalue):
        return f"{result.pvalue:.4g}"
    exponent, digits = divmod(result.log_pvalue / np.log(10), 1)
    return f"{10**digits:.3g}e{exponent:.0f}"


def _format_numbers(values: Array) -> str:
    return ", ".join(f"{value:.3f}" for value in values[:8]) + (", ..." if len(values) > 8 else "")
