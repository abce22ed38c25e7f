"""Answers built from repeated tests and fits."""

from sksmi.inference._compare import compare_tests
from sksmi.inference._describe import describe
from sksmi.inference._effects import effects
from sksmi.inference._inversion import (
    ConfidenceInterval,
    ConfidenceRegion,
    confidence_interval,
    confidence_region,
    pvalue_function,
)
from sksmi.inference._pool import JointTest, PooledResults, pool
from sksmi.inference._pooled_score import pooled_score
from sksmi.inference._selection_pvalues import selection_pvalues
from sksmi.inference._sensitivity import sensitivity
from sksmi.inference._stability import SelectionStability, selection_stability
from sksmi.inference._term_tests import term_tests

__all__ = [
    "ConfidenceInterval",
    "ConfidenceRegion",
    "JointTest",
    "PooledResults",
    "SelectionStability",
    "compare_tests",
    "confidence_interval",
    "confidence_region",
    "describe",
    "effects",
    "pool",
    "pooled_score",
    "pvalue_function",
    "selection_pvalues",
    "selection_stability",
    "sensitivity",
    "term_tests",
]
