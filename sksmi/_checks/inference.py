"""What a user must know about the data sets behind a p-value or a standard error."""

from sksmi._analysis.analysis import Analysis
from sksmi._checks.compatibility import check_compatibility
from sksmi._checks.imputations import check_imputations
from sksmi.exceptions import CompleteDataWarning, SMIWarning


def check_inference(analysis: Analysis, result: str = "test") -> list[SMIWarning]:
    """Return the warnings for a ``result``, "test" or "table", of a prepared analysis."""
    if analysis.m == 1:
        message = (
            "X is one data set, and the columns used here have nothing missing, so this is the "
            f"ordinary complete-data {result}. If they were imputed, pass all the imputations or "
            "the incomplete original."
        )
        return [CompleteDataWarning(message)]
    return check_imputations(analysis) + check_compatibility(analysis)
