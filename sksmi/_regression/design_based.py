"""What the covariances of all survey designs share."""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np
from scipy import stats

from sksmi._glm.fit import Fit
from sksmi._glm.model import Model
from sksmi._glm.newton import Solution
from sksmi._glm.rows import combine
from sksmi._glm.subspace import Subspace
from sksmi._regression.covariance import CovarianceEstimator
from sksmi._typing import Array, Stacks
from sksmi.exceptions import SMIWarning, StackError

LEVEL = 0.05
MOST_SIZE = 0.1
"""A test at `LEVEL` draws a warning if it would reject over this share of true nulls."""
Kept = TypeVar("Kept")


class DesignBased(CovarianceEstimator):
    title = "design-based Wald"
    df: int

    def complete_df(self, model: Model) -> float:
        return self.df

    def hotelling(self, k: int) -> tuple[float, float]:
        if k > self.df:
            raise StackError(
                f"The design has {self.df} degrees of freedom (clusters less strata, or replicates "
                f"less one), too few to test {k} coefficients. Test fewer, or use more clusters. "
                "In a SurveyDesign the largest of nested cluster columns counts, so pass a region "
                "as its strata=."
            )
        return _hotelling(self.df, k)

    def reference_df(self, model: Model, directions: Array) -> tuple[float, float]:
        k = directions.shape[1]
        self.hotelling(k)  # which refuses too few clusters
        df = self.df_of_test(model, directions)
        if df <= k - 1:
            raise StackError(
                f"So few clusters bear on these {k} coefficient(s) that their covariance has "
                f"{df:.1f} degrees of freedom, too few for a test. Test fewer, or merge levels."
            )
        return _hotelling(df, k)

    def check_df(self, k: int) -> list[SMIWarning]:
        return _check_chi2_size(k, *self.hotelling(k))

    def check_chi2_test(self, model: Model, directions: Array) -> list[SMIWarning]:
        return _check_chi2_size(directions.shape[1], *self.reference_df(model, directions))

    def check_f_test(self, model: Model, directions: Array) -> list[SMIWarning]:
        self.reference_df(model, directions)  # which refuses too few clusters
        return []


def _hotelling(df: float, k: int) -> tuple[float, float]:
    """Return the denominator df and the factor that turn Hotelling's T² into k times an F."""
    return df - k + 1, (df - k + 1) / df


def _check_chi2_size(k: int, df: float, factor: float) -> list[SMIWarning]:
    """Warn if a χ² test would reject too often, where ``factor`` times it is k F(k, df)."""
    size = stats.f.sf(stats.chi2.isf(LEVEL, k) * factor / k, k, df)
    if size <= MOST_SIZE:
        return []
    message = (
        f"The design has only {df + k - 1:.0f} degrees of freedom, which method='smi' ignores: "
        f"it would reject about {size:.0%} of true nulls at {LEVEL:.0%}. Use "
        "method='adaptive'."
    )
    return [SMIWarning(message)]


class PerModel(Generic[Kept]):
    """Keeps what was worked out for the latest model."""

    _latest: tuple[Model, Kept] | None = None

    def get(self, model: Model, make: Callable[[Model], Kept]) -> Kept:
        latest = self._latest  # read once: threads may share this
        if latest is None or latest[0] is not model:
            self._latest = latest = model, make(model)
        return latest[1]


def fit_each_imputation(model: Model) -> Solution:
    return Fit(model, Subspace.whole(model), precise=True).solve(np.eye(model.m, dtype=np.int16))


def of_stacks(stacks: Stacks, of_imputations: Array, directions: Array) -> Array:
    """Return the covariance of each stack, as that of the mean of its imputations."""
    shares = stacks / stacks.sum(axis=1, keepdims=True, dtype=float) ** 2
    return combine(shares, directions.T @ of_imputations @ directions)
