"""Plots, in the style of scikit-learn's displays. They need matplotlib."""

from sksmi.plotting._imputation import ChainTraceDisplay, ImputedValuesDisplay
from sksmi.plotting._null import NullDistributionDisplay
from sksmi.plotting._pvalues import ConfidenceRegionDisplay, PValueCurveDisplay
from sksmi.plotting._selection import SelectionPathDisplay

__all__ = [
    "ChainTraceDisplay",
    "ConfidenceRegionDisplay",
    "ImputedValuesDisplay",
    "NullDistributionDisplay",
    "PValueCurveDisplay",
    "SelectionPathDisplay",
]
