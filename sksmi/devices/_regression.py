"""The likelihood-ratio, Wald and score tests of regression coefficients."""

from typing import Any

from numpy.typing import ArrayLike

from sksmi._data.sample import Sample
from sksmi._options import check_option, listing
from sksmi._parallel import Workers
from sksmi.devices._base import BlockDevice, Device, weight_warnings
from sksmi.devices._comparison import Comparison
from sksmi.devices._estimator import read_estimator
from sksmi.devices._problem import Problem


class RegressionDevice(BlockDevice):
    """A test of coefficients of the estimator's GLM."""

    def __init__(
        self, terms: Any = None, value: ArrayLike = 0, contrast: ArrayLike | None = None
    ) -> None:
        self.terms = terms
        self.value = value
        self.contrast = contrast

    @property
    def _kind(self) -> str:
        raise NotImplementedError

    def describe(self) -> str:
        """Return the null hypothesis in words."""
        terms = "all features" if self.terms is None else repr(self.terms)
        subject = "the" if self.contrast is None else "the contrasts of the"
        return f"{subject} coefficients of {terms} equal {self.value!r}"

    def _check(self, estimator: Any) -> None:
        read_estimator(estimator)

    def _bind(self, sample: Sample, estimator: Any, workers: Workers) -> Comparison:
        kind, problem = self._kind, Problem(estimator, sample)
        everything = list(problem.design.terms)
        terms = problem.resolve(everything if self.terms is None else self.terms, "terms")
        separating = problem.separating_columns(terms) if kind == "score" else set()
        model = problem.regression.model(problem.model_columns(everything), consume=True)
        bound = Comparison(kind, problem, model, terms, self.contrast)
        if bound.k == 0:
            raise ValueError(
                f"There is nothing to test: {listing(terms)} add no rank to the model, being "
                "constant or collinear with the other columns. Test the collinear columns "
                "together, or drop the redundant ones."
            )
        bound.set_value(self.value)
        bound.degenerate_columns = separating
        bound.warnings += self._weight_warnings(sample)
        return bound

    def _weight_warnings(self, sample: Sample) -> list[Any]:
        return [] if self._kind == "robust" else weight_warnings(sample)


class LikelihoodRatio(RegressionDevice):
    """Likelihood-ratio test that the coefficients of ``terms`` equal ``value``.

    Parameters
    ----------
    terms : list of column names, optional
        Positions if the columns have no names; a pipeline's output names if the estimator is
        one. By default, all features. A categorical column has one coefficient for each level
        but the first.
    value : float or array-like, default=0
        The null value: one number, or one for each coefficient or row of ``contrast``. In a
        multinomial model it applies to every class, or has one row for each class but the first.
        A mapping or a Series is matched by label, such as "age" or "region[west]".
    contrast : array-like of shape (n_restrictions, n_coefficients), optional
        Test ``contrast @ beta = value`` instead. A data frame's columns are matched by label.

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

    _kind = "lr"


class Score(RegressionDevice):
    """Rao's score test that the coefficients of ``terms`` equal ``value``.

    It fits only the smaller model. The parameters are those of `LikelihoodRatio`.
    """

    _kind = "score"


class Wald(RegressionDevice):
    """Wald test that the coefficients of ``terms`` equal ``value``.

    Parameters
    ----------
    terms, value, contrast
        As for `LikelihoodRatio`.
    cov : {"model", "robust"}, default="model"
        The inverse information, or the HC0 sandwich. Survey weights need "robust".
    """

    def __init__(
        self,
        terms: Any = None,
        value: ArrayLike = 0,
        contrast: ArrayLike | None = None,
        cov: str = "model",
    ) -> None:
        super().__init__(terms, value, contrast)
        self.cov = cov

    @property
    def _kind(self) -> str:
        check_option("cov", self.cov, ("model", "robust"))
        return "robust" if self.cov == "robust" else "wald"


_BY_NAME = {"lr": LikelihoodRatio, "wald": Wald, "score": Score}


def resolve_device(device: Any) -> Device:
    if isinstance(device, Device):
        return device
    if not isinstance(device, str):
        raise TypeError(
            f"device must be 'lr', 'wald', 'score' or an instance of a Device; got {device!r}. "
            "Wrap a function as FunctionDevice(func, k)."
        )
    check_option("device", device, _BY_NAME)
    return _BY_NAME[device]()


def resolve_regression_device(device: Any, user: str) -> RegressionDevice:
    resolved = resolve_device(device)
    if not isinstance(resolved, RegressionDevice):
        raise ValueError(
            f"{user} needs a LikelihoodRatio, Wald or Score device; got {type(resolved).__name__}."
        )
    return resolved
