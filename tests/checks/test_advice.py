"""The advice of every warning works: follow it, and the warning goes.

Each row of `ADVICE` has a phrase of a warning, a call that raises it, and then ways of following
its advice: a dict of changed arguments, or another call. A new warning needs a new row.
"""

import ast
import re
import warnings
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.frozen import FrozenEstimator
from sklearn.impute import IterativeImputer, SimpleImputer
from sklearn.linear_model import GammaRegressor, LinearRegression, TweedieRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from sksmi import (
    BootstrapImputer,
    Imputations,
    MultipleImputer,
    PooledEstimator,
    StackedMITest,
    StackedTransformer,
    StepwiseSMISelector,
    SurveyDesign,
    inference,
)
from sksmi.devices import FunctionDevice, Independence, LikelihoodRatio, RobustScore, Score, Wald
from sksmi.models import CoxRegression, OrdinalRegression
from tests.helpers import COX, LINEAR, LOGISTIC, POISSON, ROOT

# The data. A row's faults are added where the row is written.

N = 96
ROW = np.arange(N)
RNG = np.random.default_rng(0)
A, B, NOISE, OTHER = RNG.normal(size=(4, N))
Y = A + B + NOISE
FULL = pd.DataFrame({"a": A, "b": B, "y": Y})
IS_MISSING = ROW % 3 == 1
TABLE = FULL.assign(b=FULL["b"].mask(IS_MISSING))
FEATURES = TABLE[["a", "b"]]
POSTERIOR_MEAN = (Y - A) / 2
DRAWS = POSTERIOR_MEAN + RNG.normal(0, 0.7, (4, N))

GROUP = np.array(["u", "v", "w"])[ROW // 2 % 3]
WITH_RARE = np.where(ROW == 0, "rare", GROUP)
EVENT = (Y > 0).astype(int)
SEPARATED = np.where((EVENT == 1) & (ROW < 16), "rare", np.where(ROW % 2, "u", "v"))
MERGED = np.where(ROW % 2, "u", "v")
SURVIVAL = pd.DataFrame({"a": A, "time": np.exp(-Y).clip(max=5), "died": np.exp(-Y) < 5})
PERSON, VISIT = np.divmod(ROW, 4)
PANEL = pd.DataFrame({"person": PERSON, "visit": VISIT, "y": A[PERSON] + NOISE})
REPLICATES = {f"r{i}": 1.0 * (i != PERSON % 8) for i in range(8)}
JACKKNIFE = SurveyDesign(replicate_weights=list(REPLICATES), scale=7 / 8)
UNEQUAL = 1.5 + ROW % 4


def imputations(draws=DRAWS, **columns):
    """Return the table with b imputed by each row of ``draws``, and with further columns."""
    return [FULL.assign(b=np.where(IS_MISSING, draw, B), **columns) for draw in draws]


def missing(values, mask=IS_MISSING):
    return pd.Series(values).mask(mask)


IMPUTED = imputations()


# The calls. Each takes by keyword whatever a piece of advice may change.


def imputer(m=2, **options):
    return MultipleImputer(m, **{"max_iter": 1, "random_state": 0, **options})


def impute(X=TABLE, y=None, **options):
    return imputer(**options).fit_transform(X, y)


def pooled(model=LINEAR, formula="y ~ a + b", **options):
    return PooledEstimator(model, formula=formula, **{"imputer": imputer(), **options})


def fit(X=IMPUTED, y=None, sample_weight=None, exponentiate=False, **options):
    """Fit a model, and ask for its table."""
    fitted = pooled(**options).fit(X() if callable(X) else X, y, sample_weight=sample_weight)
    return fitted.summary(exponentiate=exponentiate)


def run_test(X=IMPUTED, y="y", model=LINEAR, device="lr", sample_weight=None, **options):
    test = StackedMITest(model, device, **{"method": "adaptive", "imputer": imputer(), **options})
    return test.fit(X() if callable(X) else X, y, sample_weight=sample_weight)


def run_device(function, X=IMPUTED, k=1, cluster=None, **options):
    return run_test(X, None, None, FunctionDevice(function, k, cluster=cluster), **options)


def selector(model=LINEAR, **options):
    return StepwiseSMISelector(model, **{"method": "adaptive", "imputer": imputer(), **options})


def select(X=IMPUTED, y="y", **options):
    return selector(**options).fit(X, y)


def predict(new, X=FULL, y=None, **options):
    return pooled(**options).fit(X, y).predict(new)


def effects(
    X=IMPUTED, column="a", values=(0, 1), contrast=None, by=None, fitted_on=None, **options
):
    model = pooled(**options) if fitted_on is None else pooled(**options).fit(fitted_on)
    return inference.effects(model, X, column=column, values=values, contrast=contrast, by=by)


def shift(X=TABLE, column="b", shifts=(1,), **options):
    return inference.sensitivity(pooled(**options), X, column=column, shifts=shifts)


def describe(X=IMPUTED, columns=("a",), **options):
    return inference.describe(X, columns=list(columns), random_state=0, **options)


def selection_pvalues(X=IMPUTED, y="y", **options):
    return inference.selection_pvalues(selector(**options), X, y, n_splits=2, random_state=0)


def stability(X, fraction=0.5, **options):
    return inference.selection_stability(
        selector(**options), X, "y", n_resamples=4, fraction=fraction, random_state=0
    )


def score(y, rows):
    model = pooled(LOGISTIC, "~ a").fit(FULL, EVENT)
    X = FULL.iloc[rows]
    return inference.pooled_score(
        model, X, y[rows], scoring="roc_auc", n_resamples=8, random_state=0
    )


def region(group):
    X = imputations(g=group, y=EVENT)[:3]
    test = StackedMITest(LOGISTIC, formula="y ~ a + I(g == 'u')", method="adaptive")
    return inference.confidence_region(test, X, n_points=3)


def survival(times):
    model = CoxRegression().fit(SURVIVAL, ("time", "died"))
    return model.predict_survival_function(SURVIVAL[["a"]], times)


def probabilities_of_a_clone(y):
    return clone(OrdinalRegression()).fit(FULL[["a"]], y).predict_proba(FULL[["a"]])


def pool_fits(variance=1.0, converged=True):
    fits = [SimpleNamespace(params=[x], cov=[[variance]], converged=converged) for x in (1.0, 2.0)]
    return inference.pool(fits)


def chi2(table):
    return len(table) * table["b"].mean() ** 2 / table["b"].var(ddof=0)


def with_pvalue(statistic, table):
    return SimpleNamespace(statistic=statistic, pvalue=stats.chi2.sf(chi2(table), 1))


def clustered_chi2(table):
    totals = table.groupby("person")["b"].sum()
    return totals.sum() ** 2 / (totals**2).sum()


class OwnFit(LinearRegression):
    def fit(self, X, y):
        return super().fit(X, np.tanh(y))


def centre(table):
    return table["a"] - table["a"].mean()


def square(table):
    return table["b"] ** 2


def reverse(X):
    return X[:, ::-1]


SAMPLER = IterativeImputer(sample_posterior=True, max_iter=1)
SHIFTED = imputations(DRAWS + 0.3)
AS_TEXT = pd.Series((ROW % 5).astype(str)).mask(ROW == 3, "<1")
DATES = pd.Series(pd.to_datetime((2020 + ROW % 3).astype(str), format="%Y"))
LONG = pd.concat(table.assign(Impnr=i, id=ROW) for i, table in enumerate(IMPUTED, 1))
CODED_ORIGINAL = pd.concat(
    table.assign(**{".imp": i}) for i, table in enumerate([TABLE.fillna(-99), *IMPUTED])
)
SHUFFLED = [FULL.sample(frac=1, random_state=i) for i in range(3)]
GRADES = pd.Series(pd.Categorical.from_codes(EVENT, ["low", "high"], ordered=True))
POSITIVE = TABLE.assign(b=np.exp(TABLE["b"] / 4))
WITH_TOTAL = pd.concat([FULL.abs(), FULL.abs().sum().to_frame().T], ignore_index=True)
WITH_EMPTY_ROWS = FULL.assign(a=missing(A, ROW == 5))
SQUARED = TABLE.assign(square=square)
WIDE = list(RNG.normal(size=(N, 12)) + 0.1 * RNG.normal(size=(2, N, 12)))
HIGH = TABLE.assign(b=B, y=missing(Y), high=missing(1.0 * EVENT))
DROPOUT = PANEL.assign(y=missing(PANEL["y"], VISIT > PERSON % 2 + 1))
EARLY_DROPOUT = PANEL.assign(y=missing(PANEL["y"], VISIT > PERSON % 4))
COUNTS = RNG.negative_binomial(0.5, 0.1, N)
RARE_EVENT = 1 * (ROW < 4)
SEASON = np.array(["spring", "summer", "autumn", "winter"])[ROW % 4]


def drifting():
    """Return a table whose strong interaction is observed in only 2% of the rows."""
    a, b, noise = np.random.default_rng(0).normal(size=(3, 1000))
    return pd.DataFrame({"a": missing(a, np.arange(1000) >= 20), "b": b, "y": 6 * a * b + noise})


def slow_to_mix():
    """Return a table in which y ties together two columns that are missing in the same rows."""
    b, noise, a = np.random.default_rng(0).normal(size=(3, 240))
    table = pd.DataFrame({"a": a, "b": b, "y": a + b + a * b / 4 + noise / 5})
    table.loc[150:, ["a", "b"]] = np.nan
    return table


def ending_follow_up():
    """Return visits with dropout, in which y is high at a person's last visit."""
    person, visit = np.divmod(np.arange(360), 6)
    left = RNG.integers(2, 6, 60)[person] - visit
    y = missing(RNG.normal(size=360) - 2.0 * left, visit > 1 + person % 7)
    return pd.DataFrame({"person": person, "visit": visit, "y": y, "left": left})[left >= 0]


ENDING = ending_follow_up()

ADVICE = [
    # Reading the data
    ("A column-vector y", partial(fit, formula="~ a", y=Y[:, None]), {"y": Y}),
    (
        "rows are matched by position",
        partial(fit, X=FULL[1:], formula="~ a", y=FULL["y"][1:].set_axis(ROW[1:] + 1)),
        {"y": FULL["y"].loc[FULL[1:].index]},
        {"y": Y[1:]},
    ),
    (
        "holds dates or times",
        partial(fit, X=imputations(day=DATES.astype(str)), formula="y ~ day"),
        {"X": imputations(day=(DATES - DATES[0]).dt.days)},
        {"X": imputations(day=DATES.astype(str).astype("category"))},
    ),
    (
        "and is read as",
        partial(fit, X=imputations(g=AS_TEXT), formula="y ~ g"),
        {"X": imputations(g=pd.to_numeric(AS_TEXT.replace("<1", "0")))},
        {"X": imputations(g=AS_TEXT.astype("category"))},
    ),
    (
        "and is read as",
        partial(fit, X=imputations(g=np.where(ROW < 9, "U ", GROUP)), formula="y ~ g"),
        {"X": imputations(g=pd.Series(np.where(ROW < 9, "U ", GROUP)).str.strip().str.lower())},
    ),
    (
        "and is read as",
        partial(fit, X=FULL.assign(g=np.where(ROW < 9, "#N/A", GROUP)), formula="y ~ g"),
        {"X": FULL.assign(g=missing(GROUP, ROW < 9))},
    ),
    (
        "labels that fit did not see",
        partial(predict, new=FULL.assign(g=WITH_RARE), X=FULL.assign(g=GROUP), formula="y ~ g"),
        {"new": FULL.assign(g=GROUP)},
        {"X": FULL.assign(g=WITH_RARE)},
    ),
    ("seems to hold the totals", partial(fit, X=WITH_TOTAL), {"X": WITH_TOTAL[:-1]}),
    (
        "so the model ignores it",
        partial(fit, X=TABLE.assign(c=np.nan), y="y", formula=None),
        {"X": TABLE},
    ),
    (
        "so it comes out as zeros",
        partial(impute, X=TABLE.assign(c=np.nan), output="mean"),
        {"X": TABLE},
    ),
    (
        "has infinite values, so it is left out",
        partial(impute, X=TABLE.assign(c=np.where(ROW, OTHER, np.inf)), formula="y ~ b"),
        {"X": TABLE.assign(c=missing(OTHER, ROW == 0))},
    ),
    (
        "so it is left out. Read it with",
        partial(impute, X=TABLE.assign(c=["<1", *map(str, OTHER[1:])]), formula="y ~ b"),
        {"X": TABLE.assign(c=pd.to_numeric(["<1", *map(str, OTHER[1:])], errors="coerce"))},
    ),
    (
        "seems to hold several imputations",
        partial(fit, X=LONG),
        {"X": lambda: Imputations.from_long(LONG)},
    ),
    (
        "was taken for an imputation",
        partial(Imputations.from_long, CODED_ORIGINAL),
        partial(Imputations.from_long, CODED_ORIGINAL[CODED_ORIGINAL[".imp"] > 0]),
    ),
    (
        "seem to be in different orders",
        partial(Imputations, [table.to_numpy() for table in SHUFFLED]),
        partial(Imputations, SHUFFLED),
    ),
    (
        "different values in rows that are the same",
        partial(fit, X=lambda: Imputations(IMPUTED).map(lambda t: t.assign(b=t.b - t.b.mean()))),
        {"X": IMPUTED, "formula": "y ~ a + center(b)"},
        {
            "X": lambda: StackedTransformer(
                StandardScaler().set_output(transform="pandas")
            ).fit_transform(IMPUTED)
        },
    ),
    # Formulas
    (
        "with itself, which adds nothing",
        partial(fit, formula="y ~ a**2"),
        {"formula": "y ~ I(a**2)"},
    ),
    ("The formula takes away", partial(fit, formula="y ~ a - b"), {"formula": "y ~ I(a - b)"}),
    (
        "after a minus sign",
        partial(fit, X=imputations(**{"a-c": OTHER}), formula="y ~ a-c"),
        {"formula": "y ~ `a-c`"},
    ),
    (
        "bind more tightly than a comparison",
        partial(fit, X=imputations(c=ROW % 2 == 0), formula="y ~ I(a > 0 & c)"),
        {"formula": "y ~ I((a > 0) & c)"},
    ),
    ("then explains itself", partial(fit, formula="y ~ a + I(y**2)"), {"formula": "y ~ a"}),
    # Weights and designs
    (
        "sample_weight has fractions",
        partial(run_test, sample_weight=UNEQUAL),
        {"device": Wald(cov="robust")},
    ),
    (
        "sample_weight has fractions",
        partial(fit, sample_weight=UNEQUAL),
        {"cov": "robust"},
    ),
    (
        "each row is imputed once",
        partial(fit, X=TABLE, sample_weight=np.full(N, 2000)),
        {"cov": "robust"},
    ),
    (
        "Under Efron's ties",
        partial(
            fit, X=SURVIVAL, model=COX, formula="Surv(time, died) ~ a", sample_weight=1 + EVENT
        ),
        {"model": CoxRegression(ties="breslow")},
        {"X": SURVIVAL.loc[np.repeat(ROW, 1 + EVENT)], "sample_weight": None},
    ),
    (
        "are not nested",
        partial(
            fit,
            X=imputations(region=ROW // 48, school=ROW // 2 % 24, unique=ROW // 2),
            cov=SurveyDesign(["region", "school"]),
        ),
        {"cov": SurveyDesign("unique")},
        {"cov": SurveyDesign("school", strata="region")},
    ),
    (
        "do not scatter about sample_weight",
        partial(
            fit,
            X=imputations(**REPLICATES),
            cov=JACKKNIFE,
            sample_weight=UNEQUAL,
        ),
        {"X": imputations(**{name: UNEQUAL * factor for name, factor in REPLICATES.items()})},
    ),
    (
        "Few clusters bear on",
        partial(
            fit,
            X=imputations(person=PERSON, c=PERSON < 2),
            formula="y ~ c",
            cov=SurveyDesign("person"),
        ),
        {"cov": SurveyDesign("person", small_sample=True)},
    ),
    (
        "in only one cluster",
        partial(
            fit,
            X=imputations(person=PERSON, g=WITH_RARE),
            formula="y ~ C(g, Treatment('u'))",
            cov=SurveyDesign("person"),
        ),
        {"X": imputations(person=PERSON, g=GROUP)},
    ),
    (
        "which method='smi' ignores",
        partial(
            run_test, X=imputations(c=ROW // 16), device=Wald(cov=SurveyDesign("c")), method="smi"
        ),
        {"method": "adaptive"},
    ),
    (
        "does not know the design's clusters",
        partial(fit, X=TABLE.assign(person=PERSON, **REPLICATES), cov=JACKKNIFE),
        {"imputer": imputer(cluster="person")},
    ),
    # Imputations that do not suit the analysis
    ("ordinary complete-data", partial(fit, X=IMPUTED[0]), {"X": IMPUTED}, {"X": TABLE}),
    (
        "imputations are identical",
        partial(fit, X=imputations([POSTERIOR_MEAN] * 3), formula="~ a + b", y=Y),
        {"X": TABLE},
        {"X": lambda: BootstrapImputer(SAMPLER, 3, random_state=0).fit_transform(FEATURES, Y)},
    ),
    (
        "seem to have been made without y",
        partial(fit, X=imputations(RNG.normal(size=(4, N)), y=B + NOISE / 4)),
        {"X": TABLE.assign(y=B + NOISE / 4)},
    ),
    (
        "seem to be predictions",
        partial(fit, X=imputations(POSTERIOR_MEAN + DRAWS / 100)),
        {"X": TABLE},
    ),
    (
        "is deterministic",
        partial(fit, X=TABLE, imputer=SimpleImputer()),
        {"imputer": BootstrapImputer(SAMPLER, 2)},
        {"imputer": imputer(estimator=LinearRegression())},
    ),
    (
        "treats categories as numbers",
        partial(fit, X=FULL.assign(b=missing(GROUP)), imputer=SimpleImputer()),
        {"imputer": imputer()},
    ),
    (
        "The imputation model lacks",
        partial(fit, X=lambda: impute(), formula="y ~ a * b"),
        {"X": TABLE},
        {"X": lambda: impute(model=LINEAR, formula="y ~ a * b")},
    ),
    (
        "The imputation model lacks",
        partial(fit, X=lambda: impute(passthrough=["a"])),
        {"formula": "y ~ b"},
        {"X": lambda: impute()},
    ),
    (
        "imputed without the design's clusters",
        partial(fit, X=lambda: impute(TABLE.assign(c=PERSON)), cov=SurveyDesign("c")),
        {"X": TABLE.assign(c=PERSON)},
        {"X": lambda: impute(TABLE.assign(c=PERSON), cluster="c")},
    ),
    (
        "model and formula are not used",
        partial(run_device, chi2, X=TABLE, imputer=imputer(model=LINEAR)),
        {"imputer": imputer(model=LINEAR, formula="y ~ a + b")},
    ),
    (
        "filled from the outcome",
        lambda: pooled().fit(impute(output="mean")),
        lambda: pooled(formula=None).fit(impute(FEATURES, Y, output="mean"), Y),
    ),
    (
        "filled from their own outcome",
        lambda: predict(impute()[:30], X=impute()[30:]),
        lambda: predict(TABLE[:30], X=TABLE[30:]),
    ),
    (
        "were imputed with y, so their means",
        lambda: selector(output="mean").fit_transform(impute(FEATURES, Y), Y),
        lambda: selector(output="mean").fit_transform(FEATURES, Y),
    ),
    # The imputer
    (
        "looks like an identifier",
        partial(impute, X=TABLE.assign(id=1000 + ROW)),
        {"X": TABLE},
        {"passthrough": ["id"]},
    ),
    (
        "of the rows. If missing means 'none'",
        partial(impute, X=TABLE.assign(c=missing(OTHER, ROW > 7))),
        {"X": TABLE.assign(c=missing(OTHER, ROW > 7).fillna(0))},
    ),
    (
        "y is cut from",
        partial(impute, X=HIGH, model=LOGISTIC, formula="high ~ a"),
        {"X": HIGH.drop(columns="high"), "formula": "I(y > 0) ~ a"},
        {"derived": {"high": lambda table: 1.0 * (table["y"] > 0)}},
    ),
    (
        "since it is the formula's left side that is drawn",
        partial(impute, X=FULL.assign(y=missing(Y)), formula="I(2 * y) ~ a", bounds={"y": (-9, 9)}),
        {"X": FULL.assign(y=missing(2 * Y)), "formula": "y ~ a", "bounds": {"y": (-18, 18)}},
    ),
    (
        "is constant within each",
        partial(
            impute,
            X=FULL.assign(c=ROW // 8, b=missing(np.where(ROW, B[ROW // 8], 9), ROW > 79)),
            cluster="c",
        ),
        {"X": FULL.assign(c=ROW // 8, b=missing(B[ROW // 8], (ROW > 79) | (ROW == 0)))},
    ),
    (
        "so nothing informs its imputed values there",
        partial(impute, X=FULL.assign(g=GROUP, y=missing(Y, GROUP == "w")), formula="y ~ g"),
        {"X": FULL.assign(g=np.where(GROUP == "u", "u", "v"), y=missing(Y, GROUP == "w"))},
        {"X": TABLE.assign(g=GROUP)[GROUP != "w"]},
    ),
    (
        "in the rows that would inform",
        partial(impute, X=FULL.assign(y=missing(Y, A > 0.5)), formula="y ~ b + I(a > 0.5)"),
        {"formula": "y ~ b"},
    ),
    (
        "is an exact function of",
        partial(impute, X=SQUARED),
        {"derived": {"square": square}},
        {"X": TABLE, "formula": "y ~ b + I(b**2)"},
    ),
    (
        "rows that lack one of its sources",
        partial(impute, X=TABLE.assign(square=missing(B**2, ROW == 1)), derived={"square": square}),
        {"X": SQUARED},
    ),
    (
        "does not reproduce its observed values",
        partial(impute, X=SQUARED, derived={"square": lambda table: 100 * square(table)}),
        {"derived": {"square": square}},
    ),
    (
        "uses a statistic of all rows",
        partial(impute, derived={"c": lambda t: (t.b - t.b.mean()) ** 2}, formula="y ~ c"),
        {"derived": {"c": lambda table: (table["b"] - 0.1) ** 2}},
    ),
    (
        "are computed here from these",
        lambda: imputer(derived={"c": centre}).fit(TABLE).transform(TABLE[:2]),
        lambda: imputer(derived={"c": lambda t: t.a - 0.1}).fit(TABLE).transform(TABLE[:2]),
    ),
    (
        "do not see those of weight zero",
        partial(
            fit,
            X=TABLE,
            formula="y ~ b + c",
            imputer=imputer(derived={"c": centre}),
            sample_weight=1 * (ROW > 9),
        ),
        {"X": lambda: impute(derived={"c": centre}), "imputer": None},
    ),
    (
        "cannot be balanced",
        partial(impute, X=TABLE.assign(c=IS_MISSING), formula="y ~ b + c"),
        {"balance": False},
    ),
    (
        "still drift at the end of the chains",
        partial(impute, X=drifting(), m=10, formula="y ~ a * b", max_iter=6, balance=False),
        {"max_iter": 24},
    ),
    (
        "The chains have not mixed",
        partial(impute, X=slow_to_mix(), m=3, formula="y ~ a * b", max_iter=2, balance=False),
        {"max_iter": 40},
    ),
    (
        "The imputed values of a few rows move the coefficient",
        partial(
            impute,
            X=TABLE.assign(a=np.where(ROW == 1, 9, A), y=np.where(ROW == 1, 500, Y)),
            formula="y ~ a * b",
        ),
        {"X": TABLE.drop(1)},
    ),
    (
        "time= has no effect",
        partial(
            fit,
            X=DROPOUT,
            formula="y ~ 1",
            imputer=imputer(cluster="person", time="visit"),
            sample_weight=1 * (VISIT == 2),
        ),
        {"X": lambda: impute(DROPOUT, cluster="person", time="visit"), "imputer": None},
    ),
    (
        "was recorded at only one value of",
        partial(impute, X=PANEL.assign(x=missing(B, VISIT > 0)), cluster="person"),
        {"time": "visit"},
        {"time": None},
    ),
    (
        "as they do when people drop out",
        partial(impute, X=EARLY_DROPOUT),
        {"cluster": "person"},
        {"time": None},
    ),
    (
        "If rows end for good",
        partial(
            impute,
            X=ENDING.drop(columns="left"),
            formula="y ~ visit",
            cluster="person",
            time="visit",
        ),
        {"X": ENDING},
    ),
    # Models and tests
    (
        "these numbers are those of its parent's model",
        partial(fit, model=OwnFit()),
        {"model": LINEAR, "formula": "np.tanh(y) ~ a + b"},
    ),
    (
        "learns from y",
        partial(run_test, model=make_pipeline(SelectKBest(f_regression, k=1), LINEAR)),
        {"model": make_pipeline(StandardScaler(), LINEAR)},
        lambda: run_test(
            model=make_pipeline(
                FrozenEstimator(SelectKBest(f_regression, k=1).fit(FULL[["a", "b"]], Y)), LINEAR
            )
        ),
    ),
    (
        "which reorders or mixes the columns",
        partial(
            run_test,
            X=[table[["a", "b"]].to_numpy() for table in IMPUTED],
            y=Y,
            model=make_pipeline(FunctionTransformer(reverse), LINEAR),
            device=LikelihoodRatio([0]),
        ),
        {
            "model": make_pipeline(
                FunctionTransformer(reverse, feature_names_out=lambda _, names: names[::-1]), LINEAR
            ),
            "device": LikelihoodRatio(["x0"]),
        },
    ),
    ("their exponentials are no ratios", partial(fit, exponentiate=True), {"exponentiate": False}),
    (
        "The test goes on",
        partial(run_test, X=imputations(g=SEPARATED, y=EVENT), model=LOGISTIC, formula="~ g"),
        {"device": RobustScore()},
    ),
    ("fits y exactly", partial(run_test, X=imputations(c=2 * Y)), {"X": IMPUTED}),
    (
        "The fit stops at very large values",
        lambda: OrdinalRegression().fit(pd.DataFrame({"g": SEPARATED}), EVENT),
        lambda: OrdinalRegression().fit(pd.DataFrame({"g": MERGED}), EVENT),
    ),
    (
        "The counts are overdispersed",
        partial(run_test, X=imputations(y=COUNTS), model=POISSON),
        {"device": RobustScore()},
        {"model": TweedieRegressor(power=1, alpha=0)},
    ),
    (
        "rests on single rows",
        partial(run_test, X=imputations(g=WITH_RARE), device=Wald("g", cov="robust")),
        {"device": RobustScore("g")},
    ),
    (
        "rests on very few events",
        partial(
            run_test, X=imputations(c=ROW == 9, y=RARE_EVENT), model=LOGISTIC, device=Score("c")
        ),
        {"device": RobustScore("c")},
    ),
    (
        "The mean of the T statistics is negative",
        partial(run_device, function=lambda table: len(table) ** 2 / 1e5, method="smi"),
        {"function": chi2},
        {"method": "adaptive"},
    ),
    (
        "The rule estimates the odds with",
        partial(run_test, method="smi", rule=[({0}, {1})]),
        {"rule": [({i}, {j}) for i in range(4) for j in range(i)]},
    ),
    (
        "as happens under a strong effect",
        partial(
            run_test,
            X=imputations(B + DRAWS / 4, y=B + NOISE / 20),
            device=LikelihoodRatio("b"),
            method="smi",
        ),
        {"method": "adaptive"},
    ),
    (
        "is absent from some imputations",
        partial(
            run_test,
            X=[FULL.assign(g=g, y=EVENT) for g in (GROUP, WITH_RARE)],
            y=None,
            model=None,
            device=Independence("g", "y"),
        ),
        {"X": [FULL.assign(g=g, y=EVENT) for g in (GROUP, np.where(ROW, GROUP, "v"))]},
    ),
    (
        "fewer than two rows for each cell",
        partial(
            run_test,
            X=imputations(g=ROW % 8, c=ROW // 12),
            y=None,
            model=None,
            device=Independence("g", "c"),
        ),
        {"X": imputations(g=ROW % 2, c=ROW // 48)},
    ),
    (
        "own p-values do not match its statistics",
        partial(run_device, function=lambda t: with_pvalue(chi2(t) / 3, t), X=SHIFTED),
        {"function": lambda table: with_pvalue(chi2(table), table)},
    ),
    (
        "does not scale with the stack",
        partial(run_device, function=clustered_chi2, X=imputations(person=PERSON)),
        {"cluster": "person"},
    ),
    (
        "returns almost zero",
        partial(run_device, function=lambda t: stats.chi2.sf(chi2(t + 3), 1)),
        {"function": lambda table: chi2(table + 3)},
    ),
    ("lie beyond the follow-up", partial(survival, times=[1825]), {"times": [5]}),
    (
        "is taken to be the higher",
        lambda: OrdinalRegression().fit(FULL[["a"]], GRADES.astype(str)),
        lambda: OrdinalRegression().fit(FULL[["a"]], GRADES),
    ),
    (
        "assume sorted labels",
        partial(probabilities_of_a_clone, y=GRADES),
        {"y": GRADES.cat.codes},
    ),
    # Selection
    ("No group was selected", partial(select, X=imputations(y=OTHER)), {"alpha": 0.9}),
    (
        "products pass by chance",
        partial(select, X=[X[:, :7] for X in WIDE], y=Y, nonlinear=True, alpha=0.2, max_groups=1),
        {"control": "fdr"},
        {"alpha": 0.01},
    ),
    (
        "positions among the features",
        lambda: select([table[["y", "a", "b"]] for table in IMPUTED]).get_support(indices=True),
        lambda: select([table[["y", "a", "b"]] for table in IMPUTED]).get_feature_names_out(),
    ),
    (
        "It cannot be tested, and was skipped",
        partial(select, X=imputations(c=ROW // 32, g=SEASON), device=Wald(cov=SurveyDesign("c"))),
        {"X": imputations(c=ROW // 4, g=SEASON)},
    ),
    (
        "The selector failed on",
        partial(stability, X=imputations(y=1 * (ROW == 0))[:2], model=LOGISTIC, max_groups=1),
        {"fraction": 0.99},
    ),
    (
        "each half knows the other's noise",
        partial(selection_pvalues, X=[table[["b", "y"]] for table in IMPUTED]),
        {"X": TABLE[["b", "y"]]},
    ),
    (
        "the second half could not test",
        partial(selection_pvalues, X=imputations(c=ROW == 0, y=Y + 9 * (ROW == 0)), keep="c"),
        {"X": imputations(c=ROW % 2 == 0, y=Y + 9 * (ROW == 0))},
    ),
    # Reports
    (
        "is left as NaN",
        lambda: inference.compare_tests(StackedMITest(LINEAR), IMPUTED[:2], "y"),
        lambda: inference.compare_tests(StackedMITest(LINEAR), IMPUTED, "y"),
    ),
    (
        "runs off its grid",
        partial(region, group=np.where(SEPARATED == "rare", "u", "v")),
        {"group": MERGED},
    ),
    (
        "rows in which every column is missing",
        partial(describe, X=WITH_EMPTY_ROWS[["a"]]),
        {"X": WITH_EMPTY_ROWS},
    ),
    (
        "have no standard errors",
        partial(describe, X=imputations(g=WITH_RARE), by="g"),
        {"X": imputations(g=GROUP)},
    ),
    (
        "Do not report it",
        partial(describe, X=imputations(g=IS_MISSING), columns=["b"], by="g"),
        {"columns": ["a"]},
    ),
    (
        "was fitted on other rows",
        partial(effects, X=FULL.assign(g=GROUP)[GROUP == "u"], fitted_on=FULL.assign(g=GROUP)),
        {"X": FULL.assign(g=GROUP), "by": "g"},
        {"fitted_on": None},
    ),
    (
        "depend on redundant coefficients",
        partial(
            effects, X=imputations(c=1 * (A > 0), d=1 * (A > 0)), formula="y ~ c + d", column="c"
        ),
        {"formula": "y ~ c"},
    ),
    (
        "stays fixed while that moves",
        partial(effects, X=imputations(c=A**2), formula="y ~ a + c"),
        {"formula": "y ~ a + I(a**2)"},
    ),
    (
        "its part of the effect is lost",
        partial(effects, X=FULL, formula="y ~ c", imputer=imputer(derived={"c": centre})),
        {"formula": "y ~ center(a)"},
        {"imputer": imputer(derived={"c": lambda table: table["a"] - 0.1})},
        {"column": "c"},
    ),
    (
        "not of the outcome in its own units",
        partial(
            effects, X=imputations(y=np.exp(Y / 4)), formula="np.sqrt(y) ~ a", contrast="ratio"
        ),
        {"model": GammaRegressor(alpha=0), "formula": "y ~ a"},
    ),
    (
        "so shifting it changes nothing",
        partial(shift, X=TABLE.assign(c=2 * TABLE["b"]), formula="y ~ c"),
        {"imputer": imputer(derived={"c": lambda table: 2 * table["b"]})},
    ),
    (
        "the lowest shifts act only in part",
        partial(shift, X=POSITIVE, formula="y ~ np.log(b)", shifts=[-1]),
        {"imputer": imputer(bounds={"b": (0.1, None)})},
    ),
    (
        "resamples have no score",
        partial(score, y=1 * (ROW % 6 == 0), rows=ROW[:6]),
        {"rows": ROW},
    ),
    ("no positive variance", partial(pool_fits, variance=0.0), {"variance": 1.0}),
    ("did not converge", partial(pool_fits, converged=False), {"converged": True}),
]


def messages_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize("row", ADVICE, ids=[row[0] for row in ADVICE])
def test_following_the_advice_ends_the_warning(row):
    phrase, faulty_call, *remedies = row
    assert any(phrase in message for message in messages_of(faulty_call))
    assert remedies
    for remedy in remedies:
        advised_call = partial(faulty_call, **remedy) if isinstance(remedy, dict) else remedy
        assert not [message for message in messages_of(advised_call) if phrase in message]


def warning_texts(source, *, only_warns):
    """Return the fixed text of each warning in some source code.

    A warning's text is written in the call of its class, or in a variable ``message`` or
    ``messages``. In a module that ``only_warns``, it may also be yielded, returned or a constant.
    """
    tree = ast.parse(source)
    holders = []
    for node in ast.walk(tree):
        match node:
            case ast.Call(func=function) if re.search(
                r"Warning$|\bmessages\.append$", ast.unparse(function)
            ):
                holders += node.args
            case ast.Assign([target]) if re.search(r"\bmessages?$", ast.unparse(target)):
                holders.append(node.value)
            case ast.Yield(value) | ast.Return(value) if only_warns and value:
                holders.append(value)
    if only_warns:
        constants = [node for node in tree.body if isinstance(node, ast.Assign)]
        holders += [
            node.value for node in constants if "REMEDY" not in ast.unparse(node.targets[0])
        ]
    texts = {text for holder in holders for text in string_literals(holder)}
    # Anything without a full stop is only a part of a message.
    return {text for text in texts if re.search(r"\.( |$)", text)}


def string_literals(node):
    """Yield each string in an expression, with {} for the fields of an f-string."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(
            part.value if isinstance(part, ast.Constant) else "{}" for part in node.values
        )
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    else:
        for child in ast.iter_child_nodes(node):
            yield from string_literals(child)


def test_every_warning_has_a_row():
    phrases = [row[0] for row in ADVICE]
    without_a_row = []
    for path in sorted(ROOT.glob("sksmi/**/*.py")):
        source = path.read_text(encoding="utf-8")
        if not re.search(r"Warning\b|\bmessages\b", source):
            continue
        for text in warning_texts(source, only_warns=path.parent.name == "_checks"):
            if not any(phrase in text for phrase in phrases):
                without_a_row.append(f"{path.name}: {text}")
    assert not without_a_row, "\n".join(without_a_row)


@pytest.mark.parametrize(
    "source",
    [
        "emit([SMIWarning(f'Column {name} is new.')])",
        "message = f'Column {name} ' 'is new.'",
        "self.messages.append(f'Column {name} is new.')",
        "def check(): yield f'Column {name} is new.'",
    ],
)
def test_the_search_finds_a_new_warning(source):
    assert warning_texts(source, only_warns=True) == {"Column {} is new."}
