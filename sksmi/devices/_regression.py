"""The likelihood-ratio, Wald, score and robust score tests of regression coefficients."""

from numpy.typing import ArrayLike

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.design import Cov, check_cov
from sksmi._analysis.estimators import read_estimator
from sksmi._options import check_option, listing
from sksmi._parallel import Workers
from sksmi._regression.classical_tests import (
    ClassicalTest,
    LikelihoodRatioTest,
    ScoreTest,
    WaldTest,
)
from sksmi._regression.comparison import Comparison
from sksmi._regression.data import RegressionData
from sksmi._regression.design_covariance import covariance_of
from sksmi._regression.hypothesis import Hypothesis
from sksmi._regression.robust_score import RobustScoreTest
from sksmi._typing import Columns, Estimator
from sksmi.devices._base import BlockDevice, Device


class RegressionDevice(BlockDevice):
    """A test of coefficients of the estimator's GLM."""

    def __init__(
        self, terms: Columns = None, value: ArrayLike = 0, contrast: ArrayLike | None = None
    ) -> None:
        self.terms = terms
        self.value = value
        self.contrast = contrast

    def _test(self, data: RegressionData) -> ClassicalTest:
        raise NotImplementedError

    def describe(self) -> str:
        terms = "all features" if self.terms is None else repr(self.terms)
        subject = "the" if self.contrast is None else "the contrasts of the"
        return f"{subject} coefficients of {terms} equal {self.value!r}"

    def _check(self, estimator: Estimator, formula: str | None) -> None:
        read_estimator(estimator)
        check_cov(self._cov)

    def _bind(self, analysis: Analysis, workers: Workers) -> Comparison:
        """Resolve the tested terms, and return the comparison of the null and the full model."""
        data = RegressionData(analysis)
        test = self._test(data)
        terms = data.terms.names
        if self.terms is not None:
            terms = data.terms.resolve(self.terms, "terms")
            data.terms.warn_if_renumbered(terms)
        if not terms:
            names = data.terms.names
            fix = f"Name at least one of {listing(names)}" if names else "Give X some features"
            raise ValueError(f"terms is empty. {fix}.")
        separating = test.unseen_separation(data, terms)
        bound = Comparison(test, Hypothesis(data, data.full_model(), terms, self.contrast))
        if bound.k == 0:
            raise ValueError(
                f"There is nothing to test: {listing(terms)} add no rank to the model, being "
                "constant or collinear with the other columns. Test the collinear columns "
                "together, or drop the redundant ones."
            )
        test.covariance.check_size(bound.model)
        bound.set_value(self.value)
        bound.separating_columns = separating
        bound.warnings += test.warnings(analysis)
        return bound


class LikelihoodRatio(RegressionDevice):
    """Likelihood-ratio test that the coefficients of ``terms`` equal ``value``.

    Parameters
    ----------
    terms : list of column names, optional
        Positions if the columns have no names; a pipeline's output names if the estimator is
        one; terms if there is a formula. By default, all features. A categorical column has one
        coefficient for each level but the first.
    value : float or array-like, default=0
        The null value: one number, or one for each coefficient or row of ``contrast``. In a
        multinomial model it applies to every class, or has one row for each class but the first.
        A mapping or a Series is matched by label, such as "age" or "region[west]".
    contrast : array-like of shape (n_restrictions, n_coefficients), optional
        Test ``contrast @ beta = value`` instead. A data frame's columns are matched by label.

    See Also
    --------
    RobustScore : A test that does not rely on the model's variance.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LinearRegression
    >>> from sksmi.devices import LikelihoodRatio
    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> y = X[:, 0] + X[:, 1] + X[:, 2]
    >>> equal_slopes = LikelihoodRatio([0, 1], contrast=[1, -1])
    >>> equal_slopes.statistic(X[:, :2], y, estimator=LinearRegression()) < 3.84
    True
    """

    def _test(self, data: RegressionData) -> ClassicalTest:
        return LikelihoodRatioTest()


class Score(RegressionDevice):
    """Rao's score test that the coefficients of ``terms`` equal ``value``.

    It fits only the smaller model.

    Parameters
    ----------
    terms : list of column names, optional
        Positions if the columns have no names; a pipeline's output names if the estimator is
        one; terms if there is a formula. By default, all features. A categorical column has one
        coefficient for each level but the first.
    value : float or array-like, default=0
        The null value: one number, or one for each coefficient or row of ``contrast``. In a
        multinomial model it applies to every class, or has one row for each class but the first.
        A mapping or a Series is matched by label, such as "age" or "region[west]".
    contrast : array-like of shape (n_restrictions, n_coefficients), optional
        Test ``contrast @ beta = value`` instead. A data frame's columns are matched by label.

    See Also
    --------
    RobustScore : The same score, with a variance that holds if the model's does not.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LogisticRegression
    >>> from sksmi import StackedMITest
    >>> from sksmi.datasets import load_infant_care
    >>> from sksmi.devices import Score
    >>> test = StackedMITest(LogisticRegression(C=np.inf), Score(["clinic"]), random_state=0)
    >>> test.fit(load_infant_care(), "survival").pvalue_ < 0.05
    True
    """

    def _test(self, data: RegressionData) -> ClassicalTest:
        return ScoreTest()


class Wald(RegressionDevice):
    """Wald test that the coefficients of ``terms`` equal ``value``.

    Parameters
    ----------
    terms : list of column names, optional
        Positions if the columns have no names; a pipeline's output names if the estimator is
        one; terms if there is a formula. By default, all features. A categorical column has one
        coefficient for each level but the first.
    value : float or array-like, default=0
        The null value: one number, or one for each coefficient or row of ``contrast``. In a
        multinomial model it applies to every class, or has one row for each class but the first.
        A mapping or a Series is matched by label, such as "age" or "region[west]".
    contrast : array-like of shape (n_restrictions, n_coefficients), optional
        Test ``contrast @ beta = value`` instead. A data frame's columns are matched by label.
    cov : {"model", "robust"} or SurveyDesign, default="model"
        The inverse information, the HC0 sandwich, or the covariance under a design. Survey
        weights need one of the last two.

    See Also
    --------
    RobustScore : A robust test that also holds for rare levels and under separation.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LogisticRegression
    >>> from sksmi import StackedMITest
    >>> from sksmi.datasets import load_infant_care
    >>> from sksmi.devices import Wald
    >>> test = StackedMITest(LogisticRegression(C=np.inf), Wald(["clinic"]), random_state=0)
    >>> test.fit(load_infant_care(), "survival").pvalue_ < 0.05
    True
    """

    def __init__(
        self,
        terms: Columns = None,
        value: ArrayLike = 0,
        contrast: ArrayLike | None = None,
        cov: Cov = "model",
    ) -> None:
        super().__init__(terms, value, contrast)
        self.cov = cov

    @property
    def _cov(self) -> Cov:
        return self.cov

    def _test(self, data: RegressionData) -> ClassicalTest:
        return WaldTest(covariance_of(data))


class RobustScore(RegressionDevice):
    """Score test that the coefficients of ``terms`` equal ``value``, robust in its variance.

    It fits only the smaller model, and divides the score by the larger, in every direction, of
    two variances: the model's, and the sandwich of the rows' or the clusters' scores [1]_. The
    sandwich allows for unequal variance, clusters, and rare events in extreme rows. The model's
    variance allows for levels with few rows or no events; for counts it includes Pearson's
    dispersion. Separation and empty levels do not stop the test.

    Weights are sampling weights: only their ratios matter.

    Parameters
    ----------
    terms : list of column names, optional
        Positions if the columns have no names; a pipeline's output names if the estimator is
        one; terms if there is a formula. By default, all features. A categorical column has one
        coefficient for each level but the first.
    value : float or array-like, default=0
        The null value: one number, or one for each coefficient or row of ``contrast``. In a
        multinomial model it applies to every class, or has one row for each class but the first.
        A mapping or a Series is matched by label, such as "age" or "region[west]".
    contrast : array-like of shape (n_restrictions, n_coefficients), optional
        Test ``contrast @ beta = value`` instead. A data frame's columns are matched by label.
    cov : "robust" or SurveyDesign, default="robust"
        Whether rows are independent, or were sampled by a design. With ``method="adaptive"`` the
        test uses the design's degrees of freedom. ``small_sample`` is for `Wald` alone.

    See Also
    --------
    Score : The same score, with the model's variance alone.
    Wald : The test that agrees with R's survey package and with a table of coefficients.

    References
    ----------
    .. [1] D. D. Boos, "On generalized score tests", The American Statistician, 1992.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LogisticRegression
    >>> from sksmi import StackedMITest
    >>> from sksmi.datasets import load_infant_care
    >>> from sksmi.devices import RobustScore
    >>> test = StackedMITest(LogisticRegression(C=np.inf), RobustScore(["clinic"]), random_state=0)
    >>> test.fit(load_infant_care(), "survival").pvalue_ < 0.05
    True
    """

    def __init__(
        self,
        terms: Columns = None,
        value: ArrayLike = 0,
        contrast: ArrayLike | None = None,
        cov: Cov = "robust",
    ) -> None:
        super().__init__(terms, value, contrast)
        self.cov = cov

    @property
    def _cov(self) -> Cov:
        return self.cov

    def _check(self, estimator: Estimator, formula: str | None) -> None:
        super()._check(estimator, formula)
        if self.cov == "model":
            raise ValueError(
                "RobustScore takes cov='robust' or a SurveyDesign. For the model's variance alone, "
                "use Score."
            )
        if getattr(self.cov, "small_sample", False):
            raise ValueError(
                "small_sample corrects the residuals of a fit that includes the tested terms, and "
                "RobustScore makes no such fit. Leave it out: with method='adaptive' the test "
                "allows for few clusters by their degrees of freedom."
            )

    def _test(self, data: RegressionData) -> ClassicalTest:
        return RobustScoreTest(covariance_of(data))


_HOW_TO_WRAP = """Wrap a function of the data, which returns a statistic with k degrees of freedom:

    FunctionDevice(func, k=1)

If the test needs the estimator, subclass Device:

    class MyTest(Device):
        k = 1

        def statistic(self, X, y=None, *, estimator=None):
            return func(estimator, X, y)"""
_BY_NAME = {"lr": LikelihoodRatio, "wald": Wald, "score": Score}


def resolve_device(device: Device | str) -> Device:
    if isinstance(device, Device):
        return device
    if not isinstance(device, str):
        raise TypeError(
            f"device must be 'lr', 'wald', 'score' or an instance of a Device; got {device!r}.\n"
            f"{_HOW_TO_WRAP}"
        )
    check_option("device", device, _BY_NAME)
    return _BY_NAME[device]()


def resolve_regression_device(device: Device | str, user: str) -> RegressionDevice:
    resolved = resolve_device(device)
    if not isinstance(resolved, RegressionDevice):
        raise ValueError(
            f"{user} needs a LikelihoodRatio, Wald or Score device, or RobustScore; got "
            f"{type(resolved).__name__}."
        )
    return resolved
