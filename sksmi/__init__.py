"""Hypothesis tests and variable selection on multiply imputed data."""

from importlib.metadata import version

from sksmi import datasets, devices, exceptions, inference, models, plotting
from sksmi._analysis.design import SurveyDesign
from sksmi._core.null_distribution import NullDistribution
from sksmi._imputers.bootstrap import BootstrapImputer
from sksmi._imputers.multiple import MultipleImputer
from sksmi._layouts.imputations import Imputations
from sksmi._pooling.estimator import PooledEstimator
from sksmi._selection.fdr_selector import StepwiseFDRSelector
from sksmi._selection.selector import StepwiseSMISelector
from sksmi._stacked_test.estimator import StackedMITest
from sksmi._transformer import StackedTransformer

__version__ = version("sksmi")
__all__ = [
    "BootstrapImputer",
    "Imputations",
    "MultipleImputer",
    "NullDistribution",
    "PooledEstimator",
    "StackedMITest",
    "StackedTransformer",
    "StepwiseFDRSelector",
    "StepwiseSMISelector",
    "SurveyDesign",
    "datasets",
    "devices",
    "exceptions",
    "inference",
    "models",
    "plotting",
]
