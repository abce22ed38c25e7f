"""Plots, in the style of scikit-learn's displays. They need matplotlib."""

from sksmi.plotting._effects import EffectDisplay
from sksmi.plotting._forest import ForestDisplay
from sksmi.plotting._imputation import ChainTraceDisplay, ImputedValuesDisplay
from sksmi.plotting._missingness import MissingnessDisplay
from sksmi.plotting._selection import SelectionPathDisplay, SelectionStabilityDisplay
from sksmi.plotting._sensitivity import SensitivityDisplay
from sksmi.plotting._tests import (
    ConfidenceRegionDisplay,
    NullDistributionDisplay,
    PValueCurveDisplay,
)

__all__ = [
    "ChainTraceDisplay",
    "ConfidenceRegionDisplay",
    "EffectDisplay",
    "ForestDisplay",
    "ImputedValuesDisplay",
    "MissingnessDisplay",
    "NullDistributionDisplay",
    "PValueCurveDisplay",
    "SelectionPathDisplay",
    "SelectionStabilityDisplay",
    "SensitivityDisplay",
]
