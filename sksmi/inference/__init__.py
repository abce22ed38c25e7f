"""Answers built from repeated tests. Each function imputes at most once."""

from sksmi.inference._compare import compare_tests
from sksmi.inference._interval import ConfidenceInterval, confidence_interval
from sksmi.inference._pvalue_function import pvalue_function
from sksmi.inference._region import ConfidenceRegion, confidence_region
from sksmi.inference._term_tests import term_tests

__all__ = [
    "ConfidenceInterval",
    "ConfidenceRegion",
    "compare_tests",
    "confidence_interval",
    "confidence_region",
    "pvalue_function",
    "term_tests",
]
