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

LEVEL, MOST_SIZE = 0.05, 0.1
"""A test draws a warning if it would reject so many true nulls at this level."""
Kept = TypeVar("Kept")


class DesignBased(CovarianceEstimator):
    title = "design-based Wald"
    df: int

    def complete_df(self, model: Model) -> float:
        return self.df

    def reference_df(self, model: Model, directions: Array) -> tuple[float, float]:
        """Return those of Hotelling's T², since the covariance has only so many of them."""
        k = directions.shape[1]
        if k > self.df:
            raise StackError(
                f"The design has {self.df} degrees of freedom (clusters less strata, or replicates "
                f"less one), too few to test {k} coefficients. Test fewer, or use more clusters. "
                "Of nested cluster columns the largest counts, so pass a region as strata=."
            )
        df = self.df_of_test(model, directions)
        if df <= k - 1:
            raise StackError(
                f"So few clusters bear on these {k} coefficient(s) that their covariance has "
                f"{df:.1f} degrees of freedom, too few for a test. Test fewer, or merge levels."
            )
        return df - k + 1, (df - k + 1) / df

    def doubts_about_chi2(self, model: Model, directions: Array) -> list[SMIWarning]:
        k, (df, factor) = directions.shape[1], self.reference_df(model, directions)
        size = stats.f.sf(stats.chi2.isf(LEVEL, k) * factor / k, k, df)
        if size <= MOST_SIZE:
            return []
        message = (
            f"The design has only {df + k - 1:.0f} degrees of freedom, which method='smi' ignores: "
            f"it would reject about {size:.0%} of true nulls at {LEVEL:.0%}. Use "
            "method='adaptive'."
        )
        return [SMIWarning(message)]

    def doubts_about_f(self, model: Model, directions: Array) -> list[SMIWarning]:
        self.reference_df(model, directions)  # which refuses too few clusters
        return []


class PerModel(Generic[Kept]):
    """Keeps what was worked out for the latest model."""

    _latest: tuple[Model, Kept] | None = None

    def get(self, model: Model, make: Callable[[Model], Kept]) -> Kept:
        latest = self._latest  # read once: threads may share this
        if latest is None or latest[0] is not model:
            self._latest = latest = model, make(model)
        return latest[1]


def own_fits(model: Model) -> Solution:
    return Fit(model, Subspace.whole(model), precise=True).solve(np.eye(model.m, dtype=np.int16))


def of_stacks(stacks: Stacks, of_copies: Array, directions: Array) -> Array:
    """Return the covariance of each stack, as that of the mean of its copies."""
    shares = stacks / stacks.sum(axis=1, keepdims=True, dtype=float) ** 2
    return combine(shares, directions.T @ of_copies @ directions)
