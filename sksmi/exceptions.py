"""The warnings and errors of sksmi."""

__all__ = [
    "CompleteDataWarning",
    "DegenerateFitWarning",
    "EmptySelectionWarning",
    "ImputationWarning",
    "SMIWarning",
    "StackError",
]


class SMIWarning(UserWarning):
    """Base class of every warning of the package."""


class CompleteDataWarning(SMIWarning):
    """Nothing was missing, so the result is the ordinary complete-data test."""


class DegenerateFitWarning(SMIWarning):
    """A model is separated, fits exactly, or lacks a category in some imputations."""


class EmptySelectionWarning(SMIWarning):
    """A selector chose no column."""


class ImputationWarning(SMIWarning):
    """The imputations may not be proper, or may not be what they were taken for."""


class StackError(ValueError, RuntimeError):
    """The statistic of one stack of imputations could not be computed."""
