"""Sampling designs: the public `SurveyDesign`, and what it is read into for one table."""

from dataclasses import dataclass, replace

from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from sksmi._data.variable import Variable
from sksmi._options import check_flag, check_option, suggestion
from sksmi._typing import Array, ColumnName, Columns

SCALES = (
    "For R replicates it is (R - 1) / R for the jackknife, 1 / R for BRR, 1 / (R (1 - ρ)²) for "
    "Fay's method, and 1 / (R - 1) for the bootstrap."
)


class SurveyDesign(BaseEstimator):
    """How the rows were sampled: the ``cov`` of `devices.Wald` or of `PooledEstimator`.

    The weights are ``fit``'s ``sample_weight``. Rows of weight zero stay in the design but lie
    outside the analysis, which is how a subpopulation is analysed. The columns that are named
    here are not features, and are never imputed. They may be levels of the index.

    Parameters
    ----------
    cluster : column name or list of them, optional
        The primary sampling unit, subject or centre. Its labels may repeat between strata. By
        default each row is its own cluster. Several columns are stages, of which the largest
        counts. If they are not nested, their combinations are the clusters, with a warning.
    strata : column name or list of them, optional
        The strata within which the clusters were sampled. Several columns are combined.
    replicate_weights : list of column names, optional
        Full weights, not multipliers; some may be negative. They take the place of ``cluster``
        and ``strata``.
    scale : float or array-like, optional
        Needed with replicate weights: one number, or one for each. The variance is
        ``Σ scale (θ_replicate − θ)²``.
    lonely : {"error", "adjust", "average", "certainty", "remove"}, default="error"
        What a stratum of one cluster adds to the variance: "adjust" measures it from the mean
        of all clusters, "average" adds the mean of the other strata, and "certainty" (it was sure
        to be sampled) and "remove" add nothing.
    small_sample : bool, default=False
        Use the bias-reduced sandwich (CR2), and give each coefficient, effect or test its own
        degrees of freedom (Satterthwaite's). Choose it with fewer than about 50 clusters, or if
        a few of them carry a column. The default agrees with R's survey, and warns where few
        clusters would double a test's size.

    See Also
    --------
    PooledEstimator : Takes a design as its ``cov``, for a table of coefficients.
    sksmi.devices.Wald : Takes a design as its ``cov``, for tests and selection.

    Notes
    -----
    With clusters, the variance is a sandwich estimator. Each cluster's rows add up to a total
    score, and the variance comes from how those totals vary within strata, times n / (n − 1) for a
    stratum of n clusters. There is no finite-population correction.

    With replicate weights, each imputation is refitted with each replicate's weights. For R
    replicates, ``scale`` is:

    - (R − 1) / R for the jackknife; within strata, (n − 1) / n for each replicate;
    - 1 / R for balanced repeated replication, and 1 / (R (1 − ρ)²) for Fay's method;
    - 1 / (R − 1) for the bootstrap.

    The degrees of freedom are the clusters less the strata, among those with any weight; or the
    rank of the replicate weights less one. Tables and the adaptive test use them, the test as in
    Hotelling's T².

    Under ``small_sample``, models other than the linear one are corrected through their expected
    information. A pooled table starts from the imputations' mean degrees of freedom. It leaves out
    the factor (df + 1) / (df + 3) of Barnard and Rubin's rule, so that identical imputations give
    the table of one.

    If cluster labels restart in each region, pass ``strata="region"`` or one column of unique
    labels. Cluster columns that cross, with one row for each combination, are refused: there are no
    two-way errors.

    References
    ----------
    .. [1] D. A. Binder, "On the variances of asymptotically normal estimators from complex
       surveys", International Statistical Review, 1983.
    .. [2] R. M. Bell and D. F. McCaffrey, "Bias reduction in standard errors for linear
       regression with multi-stage samples", Survey Methodology, 2002.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from sklearn.linear_model import LinearRegression
    >>> from sksmi import StackedMITest, SurveyDesign
    >>> from sksmi.devices import Wald
    >>> rng = np.random.default_rng(0)
    >>> school = np.repeat(np.arange(40), 10)
    >>> frame = pd.DataFrame({"school": school, "private": school % 2})
    >>> scores = rng.normal(size=40)[school] + rng.normal(size=(5, 400))
    >>> device = Wald(cov=SurveyDesign(cluster="school"))
    >>> test = StackedMITest(LinearRegression(), device, method="adaptive")
    >>> test.fit(frame, list(scores)).pvalue_ > 0.05
    True
    """

    def __init__(
        self,
        cluster: Columns = None,
        strata: Columns = None,
        replicate_weights: Columns = None,
        scale: ArrayLike | None = None,
        lonely: str = "error",
        *,
        small_sample: bool = False,
    ) -> None:
        self.cluster = cluster
        self.strata = strata
        self.replicate_weights = replicate_weights
        self.scale = scale
        self.lonely = lonely
        self.small_sample = small_sample


Cov = str | SurveyDesign


def check_cov(cov: Cov) -> None:
    """Refuse a ``cov`` that is not an option, or a design whose parameters conflict."""
    if isinstance(cov, SurveyDesign):
        _check_design(cov)
    elif cov not in ("model", "robust"):
        raise ValueError(
            f"cov={cov!r} is not an option.{suggestion(cov, ('model', 'robust'))} Use 'model', "
            "'robust' or a SurveyDesign, such as SurveyDesign(cluster='school')."
        )


def _check_design(design: SurveyDesign) -> None:
    """Refuse parameters that are invalid, or that cannot be combined."""
    check_option("lonely", design.lonely, ("error", "adjust", "average", "certainty", "remove"))
    check_flag("small_sample", design.small_sample)
    if design.replicate_weights is None:
        if design.scale is not None:
            raise ValueError("scale belongs to replicate_weights. Name those, or leave it out.")
    elif design.cluster is not None or design.strata is not None:
        raise ValueError(
            "The design has replicate_weights together with a cluster or strata, but replicate "
            "weights already stand for those. Give one or the other."
        )
    elif design.small_sample:
        raise ValueError(
            "small_sample corrects each cluster's residuals, and replicate weights hide the "
            "clusters. Name cluster and strata in their place, or leave small_sample out."
        )
    elif design.scale is None:
        raise ValueError(f"replicate_weights need the scale that the survey documents. {SCALES}")


@dataclass(frozen=True)
class Clusters:
    """A design of clusters within strata, both numbered from zero."""

    of_row: Array
    """Each row's first-stage cluster: what varies independently, and so what is resampled."""
    strata: Array
    """Each cluster's stratum."""
    lonely: str
    are_rows: bool
    """Whether each row is its own cluster."""
    small_sample: bool = False
    by_imputation: Variable | None = None
    """Each imputation's ``of_row`` if they differ, as for pairs that were matched within each."""

    def take(self, rows: Array) -> "Clusters":
        by_imputation = self.by_imputation and self.by_imputation.take(rows)
        return replace(self, of_row=self.of_row[rows], by_imputation=by_imputation)

    def imputation(self, number: int) -> "Clusters":
        of_row = self.of_row if self.by_imputation is None else self.by_imputation.encoded(number)
        return replace(self, of_row=of_row, by_imputation=None)

    def repeated(self, m: int) -> "Clusters":
        return self


@dataclass(frozen=True)
class Replicates:
    """A design given by replicate weights, each with its factor in the variance."""

    weights: dict[ColumnName, Variable]
    scale: Array

    def take(self, rows: Array) -> "Replicates":
        return replace(self, weights={name: v.take(rows) for name, v in self.weights.items()})

    def imputation(self, number: int) -> "Replicates":
        return replace(self, weights={n: v.imputation(number) for n, v in self.weights.items()})

    def repeated(self, m: int) -> "Replicates":
        return replace(self, weights={name: v.repeated(m) for name, v in self.weights.items()})
