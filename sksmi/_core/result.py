"""What either method makes of one hypothesis."""

from dataclasses import dataclass

import numpy as np

from sksmi._core.references import Reference
from sksmi._typing import Array
from sksmi.exceptions import SMIWarning


@dataclass(frozen=True)
class SMIResult:
    """The result of one test."""

    k: int
    m: int
    D: float
    log_pvalue: float
    r: Array
    mean_r: float
    var_r: float
    T: Array
    """The rule's statistics."""
    spread_T: Array
    """The statistics behind ``var_r`` and the test of equal odds."""
    reference: Reference
    warnings: tuple[SMIWarning, ...]

    @property
    def pvalue(self) -> float:
        return float(np.exp(self.log_pvalue))
