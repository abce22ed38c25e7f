"""The result of one hypothesis test, by either the paper's method or the adaptive one."""

from dataclasses import dataclass

import numpy as np

from sksmi._core.references import Reference
from sksmi._typing import Array
from sksmi.exceptions import SMIWarning


@dataclass(frozen=True)
class SMIResult:
    """The result of one test."""

    k: int
    """The number of tested parameters."""
    m: int
    """The number of imputations."""
    D: float
    """The test statistic, on the scale of an F statistic."""
    log_pvalue: float
    r: Array
    """The k estimated odds of missing information, largest first."""
    mean_r: float
    var_r: float
    T: Array
    """The SMI statistics of the selection rule, from which the odds are estimated."""
    T_for_variance: Array
    """The statistics behind ``var_r`` and the test of equal odds."""
    reference: Reference
    """The null distribution of D."""
    warnings: tuple[SMIWarning, ...]

    @property
    def pvalue(self) -> float:
        return float(np.exp(self.log_pvalue))
