"""The stacked multiple imputation test."""

from dataclasses import dataclass
from typing import Self

from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from sksmi._analysis.analysis import Analysis
from sksmi._checks.devices import check_device
from sksmi._checks.imputations import check_inference
from sksmi._core.bound import BoundDevice
from sksmi._core.eomi import EOMIResult, eomi_test
from sksmi._core.methods import Method, make_method
from sksmi._core.procedure import Procedure, require_variance
from sksmi._core.rules import StackPlan
from sksmi._limits import MAX_DRAWS
from sksmi._options import check_integer, check_probability, make_rng, one_seed
from sksmi._parallel import Workers
from sksmi._prepare.prepare import prepare
from sksmi._regression.comparison import Comparison
from sksmi._sklearn import copy_target_range, needs_y, record_features
from sksmi._stacked_test.summary import Summary, summarise
from sksmi._typing import Data, Estimator, Rule, Seed, Vector
from sksmi._warnings import each_warning_once, emit
from sksmi.devices._base import Device
from sksmi.devices._regression import RegressionDevice, resolve_device

_EOMI_DRAWS = 20_000
"""The default number of replicates for the test of equal odds."""


@dataclass(frozen=True)
class PreparedTest:
    """A test's options, and its data before and after imputing."""

    device: Device
    given: Analysis
    analysis: Analysis
    procedure: Method
    plan: StackPlan
    workers: Workers

    def bind(self) -> BoundDevice:
        """Bind the device to the imputations. The result holds the warnings about them."""
        bound = self.device._bind(self.analysis, self.workers)
        bound.warnings[:0] = check_inference(self.analysis)
        if isinstance(bound, Comparison):
            tested = [bound.tested.terms]
            bound.warnings += check_device(bound.test, bound.data, bound.full_fit, tested)
        return bound


def prepare_test(
    test: "StackedMITest", X: Data, y: Vector, sample_weight: Vector, offset: Vector
) -> PreparedTest:
    """Check a test's options, read its data, and impute them if need be."""
    if not isinstance(test, StackedMITest):
        raise TypeError(f"test must be a StackedMITest; got {test!r}. Wrap it in one.")
    device = resolve_device(test.device)
    seed = one_seed(test.random_state)
    workers = Workers(test.n_jobs, test.verbose)
    procedure = make_method(
        test.method, Procedure(test.rule, test.odds, test.reference, test.n_draws, seed)
    )
    given = device._read(
        X,
        y,
        sample_weight,
        offset,
        estimator=test.estimator,
        formula=test.formula,
        imputer=test.imputer,
    )

    def validate(filled: Analysis, m: int) -> None:
        procedure.plan(m)
        device._validate_before_imputing(filled, procedure)

    has_model = isinstance(device, RegressionDevice)
    analysis = prepare(
        given,
        test.imputer,
        seed,
        workers,
        validate_before_imputing=validate,
        required_columns=None if has_model else device._columns(given.X),
        keep_empty_features=True,
    ).analysis
    return PreparedTest(device, given, analysis, procedure, procedure.plan(analysis.m), workers)


class StackedMITest(BaseEstimator):
    """One p-value from m imputed data sets, by stacked multiple imputation (Chan, 2022).

    The device is the test that you would run if nothing were missing. It is run on stacks, which
    are several imputations one below the other. How far the stacks disagree shows how much
    information is missing, and the p-value allows for that.

    Parameters
    ----------
    estimator : estimator, optional
        The model of a regression device: ``LinearRegression``, ``LogisticRegression``,
        ``PoissonRegressor``, ``GammaRegressor`` or ``TweedieRegressor`` without a penalty, a
        model of `sksmi.models`, or a pipeline that ends in one.
    device : Device or {"lr", "wald", "score"}, default="lr"
        The complete-data test, which carries the null hypothesis. See `sksmi.devices`.
    method : {"smi", "adaptive"}, default="smi"
        The paper's test, or the adaptive test, which weights each direction by its information
        and measures the odds at the estimate. ``rule``, ``odds``, ``reference`` and ``n_draws``
        belong to "smi".
    formula : str, optional
        The model's terms, and perhaps its outcome: ``"y ~ ns(age, df=3) + sex * C(stage)"``.
        Other columns are auxiliary variables. A formula is run as Python code, so never take one
        from a source that you do not trust.
    rule : {"jackknife", "full", "pair"} or list of pairs, default="jackknife"
        Which stacks to compare. A list holds pairs of sets of imputation numbers, counted from
        1, or from 0 if any is 0. "pair" takes at most 300 imputations.
    odds : {"moments", "spectral"}, default="moments"
        The paper's estimator of the odds of missing information, or one that is better
        calibrated when they are unequal. "spectral" takes 3 to 300 imputations.
    reference : {"smi", "chi2", "f", "shifted-chi2", "projected-f", "gamma"}, default="smi"
        The null distribution. The first four are the paper's T4, T1, T2 and T3.
    n_draws : int, optional
        Simulate the null distribution with this many replicates, rather than computing it.
        "gamma" is always simulated, by default with 10,000.
    imputer : imputer, optional
        Used if X is one table with missing values; by default `MultipleImputer`. Any other
        scikit-learn imputer is run 20 times, with different seeds.
    n_jobs : int, optional
        Workers for the default imputer's chains, and for the stacks of a user's device.
    random_state : int, RandomState or Generator, optional
        Seeds simulation, and an imputer that has no seed of its own.
    verbose : int, default=0
        Show progress bars.

    Attributes
    ----------
    pvalue_ : float
        The p-value.
    log_pvalue_ : float
        Its natural logarithm, which stays accurate where the p-value underflows.
    D_ : float
        The test statistic, on the scale of χ²(k) / k.
    k_ : int
        The number of restrictions that are tested.
    n_imputations_ : int
        The number of imputations, m. It is 1 for a complete table.
    r_ : ndarray of shape (k,)
        The odds of missing information, largest first.
    fmi_ : ndarray of shape (k,)
        The fractions of missing information, ``r_ / (1 + r_)``.
    mean_r_ : float
        An unbiased estimate of the mean of the odds, clipped at zero.
    var_r_ : float
        An unbiased estimate of their variance, clipped at zero. It is NaN when m is 2.
    smi_statistics_ : ndarray
        The T statistics of the rule; for the adaptive test, the jackknife's at the estimate.
    n_features_in_ : int
        The number of features seen in ``fit``.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if they are all strings.

    See Also
    --------
    StepwiseSMISelector : Select columns by a sequence of these tests.
    PooledEstimator : A table of coefficients, pooled by Rubin's rules.
    sksmi.inference.term_tests : This test for each term of a model.
    sksmi.inference.confidence_interval : The interval that inverts this test.

    Notes
    -----
    The paper's ``r_`` are moduli of complex roots. For large k their sum can be several times k
    times ``mean_r_``, so read ``mean_r_`` for the overall loss. ``D_`` and ``mean_r_`` do not
    depend on ``odds``.

    The spectral estimator treats 2T for a pair as the squared distance between two imputations'
    estimates, and so finds the eigenvalues of the between-imputation variance, relative to the
    within. It shrinks them towards their mean, until their spread is that which the unbiased
    estimates of Σr² and (Σr)² imply. A last correction allows for the noise in ``r_``, so
    ``pvalue_`` is not quite ``NullDistribution(r_, m).sf(D_)``. `critical_value` includes the
    correction.

    The reference distribution assumes that the mean T has m − 1 degrees of freedom, and a rule that
    gives far fewer draws a warning. Under "pair", ``var_r_`` and `eomi_test` use the jackknife
    statistics that the pairs imply. Under a list of pairs, they allow for the correlations between
    its T statistics.

    References
    ----------
    .. [1] K. W. Chan, "General and Feasible Tests with Multiply-Imputed Datasets", Annals of
       Statistics, 2022.

    Examples
    --------
    >>> from sksmi import StackedMITest
    >>> from sksmi.datasets import load_infant_care
    >>> from sksmi.devices import Independence
    >>> device = Independence("care", "survival", given="clinic")
    >>> test = StackedMITest(device=device, random_state=0).fit(load_infant_care())
    >>> test.k_, test.n_imputations_, test.pvalue_ > 0.5
    (2, 20, True)
    """

    def __init__(
        self,
        estimator: Estimator = None,
        device: Device | str = "lr",
        *,
        method: str = "smi",
        formula: str | None = None,
        rule: Rule = "jackknife",
        odds: str = "moments",
        reference: str = "smi",
        n_draws: int | None = None,
        imputer: Estimator = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.device = device
        self.method = method
        self.formula = formula
        self.rule = rule
        self.odds = odds
        self.reference = reference
        self.n_draws = n_draws
        self.imputer = imputer
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self, X: Data, y: Vector = None, *, sample_weight: Vector = None, offset: Vector = None
    ) -> Self:
        """Run the test.

        Parameters
        ----------
        X : Imputations, list of tables, array of shape (m, n, p), or one table
            Imputations of the same rows. One table is imputed here if it has missing values.
        y : vector, list of m vectors or column name, optional
            The outcome, unless the formula names it. A survival outcome is a pair of names
            ``(time, event)``, or a structured array. A column that is named here, or in one of
            the next two arguments, is no longer a feature.
        sample_weight : vector, list of m vectors or column name, optional
            Frequencies. Survey weights need a `Wald` device with ``cov="robust"`` or a design.
        offset : vector, list of m vectors or column name, optional
            A known term of the linear predictor, such as the logarithm of an exposure.

        Returns
        -------
        self : StackedMITest
            The fitted test.
        """
        with each_warning_once() as raised:
            prepared = prepare_test(self, X, y, sample_weight, offset)
            bound = prepared.bind()
            result = prepared.procedure.test(prepared.plan, bound, check_odds=True)
            emit([*bound.warnings, *result.warnings])
        record_features(self, prepared.given.X)
        self._n_units = prepared.analysis.counts.sum()
        self._warnings = raised
        self._result = result
        self._procedure = prepared.procedure
        self._hypothesis = bound.hypothesis

        self.pvalue_ = result.pvalue
        self.log_pvalue_ = result.log_pvalue
        self.D_ = result.D
        self.k_ = result.k
        self.n_imputations_ = result.m
        self.r_ = result.r
        self.fmi_ = result.r / (1 + result.r)
        self.mean_r_ = result.mean_r
        self.var_r_ = result.var_r
        self.smi_statistics_ = result.T
        return self

    def summary(self) -> Summary:
        """Return a report of the test, with any warnings that ``fit`` raised.

        Returns
        -------
        str
            Text, which a notebook shows as a table.
        """
        check_is_fitted(self)
        return summarise(
            self._hypothesis, self._result, self._procedure, self._n_units, self._warnings
        )

    def critical_value(self, alpha: float = 0.05) -> float:
        """Return the value of ``D_`` above which the test rejects.

        Parameters
        ----------
        alpha : float, default=0.05
            The significance level.

        Returns
        -------
        float
            The upper ``alpha`` quantile of the null distribution.
        """
        check_is_fitted(self)
        check_probability("alpha", alpha)
        return float(self._result.reference.isf(alpha))

    def eomi_test(self, n_draws: int | None = None) -> EOMIResult:
        """Test that the k odds of missing information are equal.

        Parameters
        ----------
        n_draws : int, optional
            Replicates of the null distribution; by default the test's ``n_draws``, or 20,000.

        Returns
        -------
        EOMIResult
            With the attributes ``statistic`` and ``pvalue``.
        """
        check_is_fitted(self)
        n_draws = (self.n_draws or _EOMI_DRAWS) if n_draws is None else n_draws
        check_integer("n_draws", n_draws, 1, MAX_DRAWS)
        result = self._result
        plan = self._procedure.plan(result.m)
        require_variance(plan, "The test of equal odds", "Use more imputations.")
        contrasts = plan.contrasts if plan.rule == "custom" else None
        rng = make_rng(0 if self.random_state is None else self._procedure.seed)
        return eomi_test(
            result.T_for_variance, result.k, plan.m, plan.effective_df, contrasts, n_draws, rng
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.target_tags.required = needs_y(self.formula) and isinstance(
            self.device, str | RegressionDevice
        )
        copy_target_range(self.estimator, tags)
        return tags
