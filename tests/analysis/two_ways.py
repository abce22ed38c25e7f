"""Random analyses of every kind, and their answers in a form that can be compared."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest

from sksmi import PooledEstimator, StackedMITest, StepwiseSMISelector
from sksmi.devices import LikelihoodRatio, Score, Wald
from sksmi.exceptions import SMIWarning
from sksmi.models import CoxRegression
from tests.helpers import ALL_MODELS, outcome, quick

ROWS = 120
MODELS = ALL_MODELS | {"cox": CoxRegression(ties="breslow")}
FAMILIES = ["linear", "logistic", "multinomial", "poisson", "gamma", "cox", "ordinal"]


@dataclass(frozen=True)
class Case:
    family: str
    kind: str
    device: type
    method: str
    seed: int
    cov: object = "model"

    @property
    def left(self):
        return "Surv(y, event)" if self.family == "cox" else "y"

    @property
    def names(self):
        return ("y", "event") if self.family == "cox" else "y"

    def table(self):
        """Return complete columns a, b, g and s, an auxiliary variable h, and the outcome."""
        rng = np.random.default_rng(self.seed)
        frame = pd.DataFrame(rng.normal(size=(ROWS, 2)), columns=["a", "b"])
        frame["g"] = rng.choice(list("uvw"), ROWS)
        frame["s"] = np.arange(ROWS) % 4
        frame["h"] = frame["b"] + rng.normal(size=ROWS)
        y = outcome(self.family, (0.4 * frame["a"] + 0.4 * frame["b"]).to_numpy(), rng)
        return frame.assign(y=y["time"], event=y["event"]) if y.dtype.names else frame.assign(y=y)

    def incomplete(self):
        frame = self.table()
        return frame.assign(b=frame["b"].mask(np.arange(ROWS) % 5 == 1))

    def imputations(self):
        frame = self.incomplete()
        rng = np.random.default_rng(self.seed + 1)
        return [frame.fillna({"b": pd.Series(rng.normal(size=ROWS))}) for _ in range(3)]

    def vector(self, frame):
        if self.family != "cox":
            return frame["y"].to_numpy()
        return frame[["event", "y"]].to_records(index=False)

    def estimator(self, formula, **imputing):
        model = MODELS[self.family]
        options = {"formula": formula, "imputer": quick(**imputing)}
        if self.kind == "table":
            return PooledEstimator(model, cov=self.cov, **options)
        device = self.device() if self.cov == "model" else Wald(cov=self.cov)
        if self.kind == "test":
            return StackedMITest(model, device, method=self.method, **options)
        return StepwiseSMISelector(model, device, method=self.method, alpha=0.5, **options)

    def answer(self, formula, X, y=None, **vectors):
        """Return the numbers of a fit, without their labels."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SMIWarning)
            fitted = self.estimator(formula).fit(X, y, **vectors)
            if self.kind == "table":
                return fitted.summary()[["estimate", "std_error", "df"]].to_numpy()
        if self.kind == "test":
            return np.array([fitted.k_, fitted.D_, fitted.log_pvalue_])
        return fitted.history_[["step", "k", "D"]].to_numpy()

    def predictors(self, formula, X):
        """Return the columns from which b is imputed."""
        fitted = replace(self, kind="table").estimator(formula).fit(X)
        return set(fitted.imputer_.summary().loc["b", "predictors"])

    def under(self, cov):
        return replace(self, cov=cov)


def cases(seed, **options):
    """Parametrize a test with one `Case` for each family, and with further ``options``.

    Every value of a field or of an option occurs. The seed decides which of them meet.
    """
    rng = np.random.default_rng(seed)

    def spread(values):
        return [values[i % len(values)] for i in rng.permutation(len(FAMILIES))]

    chosen = map(
        Case,
        FAMILIES,
        spread(["table", "test", "selector"]),
        spread([LikelihoodRatio, Score, Wald]),
        spread(["smi", "adaptive"]),
        rng.integers(1000, size=len(FAMILIES)).tolist(),
    )
    rows = zip(chosen, *map(spread, options.values()), strict=True)
    return pytest.mark.parametrize(
        ("case", *options),
        [pytest.param(*row, id=f"{row[0].family}-{row[0].kind}") for row in rows],
    )


def assert_same(first, second):
    np.testing.assert_allclose(first, second, rtol=1e-4, atol=1e-6)
