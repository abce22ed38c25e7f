"""The largest sizes that are attempted. Beyond them a fit would exhaust memory or never end."""

MAX_LEVELS = 500
"""Levels of one categorical column."""
MAX_CLASSES = 100
"""Classes of y."""
MAX_COEFFICIENTS = 5000
"""Coefficients of one model."""
MAX_CANDIDATES = 50_000
"""Columns that a forward search chooses from, dummies included."""
MAX_MULTIPLIED = 100
"""Columns whose products in pairs are candidates: 4,950 of them at this limit."""
MAX_PRODUCT_CELLS = 2**28
"""Numbers in those products, over all the imputations: 2 GiB."""
MAX_PREDICTORS = 10_000
"""Columns of a table to impute, dummies included."""
MAX_TESTED = 2000
"""Tested coefficients k. The paper's estimator of the odds takes k² operations on k digits."""
MAX_IMPUTATIONS = 10_000
"""Imputations that the imputer makes, or that the paper's test stacks: its plan has 2m² entries."""
MAX_PAIRED_IMPUTATIONS = 300
"""Pair statistics need m(m + 1)/2 stacks: 45,150 at this limit."""
MAX_RESAMPLES = 10**6
"""Resamples or splits of the rows."""
MAX_DRAWS = 10**8
"""Simulated values of a null distribution: about 3 GiB of working arrays."""
MAX_GRID_POINTS = 10**7
"""Null values at which a test is made, for a p-value function or a confidence region."""
MAX_SETTINGS = 10_000
"""Shifts of a sensitivity analysis, or values at which a column's effect is taken."""
MAX_CELLS = 2**30
"""Numbers in one working array: 8 GiB."""

FEWER_COLUMNS = "Use fewer columns or levels, or let StepwiseSMISelector search them forward."


class TooLarge(ValueError):
    """A job is beyond one of these limits."""


def check_limit(what: str, size: int, limit: int, fix: str) -> None:
    """Refuse a job of ``size`` things, named by ``what``, if that is over the limit."""
    if size > limit:
        raise TooLarge(f"This takes {size:,} {what}, and the limit is {limit:,}. {fix}")
