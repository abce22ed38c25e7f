"""Devices: the complete-data tests that stacked multiple imputation is built on."""

from sksmi.devices._base import Device
from sksmi.devices._covariance import Covariance
from sksmi.devices._function import FunctionDevice
from sksmi.devices._independence import Independence
from sksmi.devices._proportions import Proportions
from sksmi.devices._regression import LikelihoodRatio, RobustScore, Score, Wald

__all__ = [
    "Covariance",
    "Device",
    "FunctionDevice",
    "Independence",
    "LikelihoodRatio",
    "Proportions",
    "RobustScore",
    "Score",
    "Wald",
]
