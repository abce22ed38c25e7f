"""The forest plot of a table of coefficients."""

import re
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from sksmi._analysis.estimators import split_pipeline
from sksmi._typing import Estimator
from sksmi.plotting._display import Display, literal, ratio_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BASIS = re.compile(r"(?<![\w.])(bs|cr|cs|cc|ns|te|poly)\(.*\)\[\d+\]|_sp_\d+$")
"""Finds a column of a curve's basis, as formulas and SplineTransformer name it."""
_NUMBERING = re.compile(r"(?<=\))\[\d+\]|_sp_\d+$")


class ForestDisplay(Display):
    """Each coefficient with its confidence interval. Ratios get a logarithmic axis.

    Parameters
    ----------
    table : DataFrame
        From a ``summary()``, or some rows of it. Intercepts and thresholds are not drawn. A spline
        or polynomial gets one row without a point, since its coefficients mean nothing singly.
    """

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table

    @classmethod
    def from_estimator(
        cls,
        estimator: Estimator,
        *,
        confidence_level: float = 0.95,
        exponentiate: bool | None = None,
        ax: "Axes | None" = None,
    ) -> Self:
        """Plot a fitted `PooledEstimator` or model, or what `inference.pool` returns.

        By default, a model that has odds, rate or hazard ratios is shown as those.
        """
        estimator = split_pipeline(estimator)[1]
        if exponentiate is None:
            exponentiate = getattr(getattr(estimator, "_table", None), "ratio", None) is not None
        return cls(estimator.summary(confidence_level, exponentiate=exponentiate)).plot(ax)

    def _draw(self, ax: "Axes") -> None:
        attrs, terms = self.table.attrs, self.table.index.get_level_values(-1)
        table, ratio = self.table[~terms.isin(attrs.get("baseline", ()))], attrs.get("ratio")
        if table.empty:
            raise ValueError("The table has no slopes to draw. Fit a model with some columns.")
        labels = [": ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in table.index]
        is_curve = np.array([bool(_BASIS.search(label)) for label in labels])
        names = pd.Index(labels).where(~is_curve, [_NUMBERING.sub("", label) for label in labels])
        shown = ~(is_curve & names.duplicated())
        ends = np.where(is_curve, np.nan, table[["estimate", "ci_low", "ci_high"]].T)
        (estimate, low, high), places = ends[:, shown], np.arange(shown.sum())
        ax.axvline(1 if ratio else 0, color="0.6", linestyle="--")
        ax.hlines(places, low, high, color="black")
        ax.plot(estimate, places, "s", color="black")
        ax.set_yticks(places, list(map(literal, names[shown])))
        numbers = ax.secondary_yaxis("right")
        blanks = np.where(is_curve[shown], "a curve: see its effects", "redundant")
        rows = zip(estimate, low, high, blanks, strict=True)
        texts = [
            str(blank) if np.isnan(e) else f"{e:#.3g} ({a:#.3g} to {b:#.3g})"
            for e, a, b, blank in rows
        ]
        numbers.set_yticks(places, [text.replace("-", "−") for text in texts])
        numbers.tick_params(length=0)
        if ratio:
            ax.set_xscale("log")
            ratio_axis(ax.xaxis, *ax.get_xlim())
        level = (
            f" ({attrs['confidence_level'] * 100:g}% interval)"
            if "confidence_level" in attrs
            else ""
        )
        ax.set(xlabel=f"{ratio or 'coefficient'}{level}", ylim=(len(places) - 0.4, -0.6))
