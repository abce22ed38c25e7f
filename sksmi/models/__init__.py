"""Regression models that scikit-learn lacks. They work wherever its GLMs do in this package."""

from sksmi.models._cox import CoxRegression
from sksmi.models._ordinal import OrdinalRegression

__all__ = ["CoxRegression", "OrdinalRegression"]
