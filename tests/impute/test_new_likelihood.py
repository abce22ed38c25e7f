"""A model that is added as docs/architecture.md says serves the imputer, with nothing more."""

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import BaseEstimator

from sksmi import MultipleImputer
from sksmi._analysis.estimators import Specification, specify
from sksmi._analysis.response import Response
from sksmi._glm.families import Family
from sksmi._glm.likelihood import InterceptOnlyFit


class Spread(Family):
    """y is normal about zero, and the linear predictor is the log of its standard deviation."""

    name = "spread"

    def prepare(self, y):
        return y[None] ** 2

    def intercept_only_fit(self, y, w):
        return InterceptOnlyFit(np.log([y[0] @ w / w.sum()]) / 2, 2.0)

    def row_loss(self, eta, y, ancillary):
        return eta[0] + y[0] * np.exp(-2 * eta[0]) / 2

    def loss_and_slope(self, eta, y, w):
        return self.row_loss(eta.swapaxes(0, 1), y, None) @ w, 1 - y[0] * np.exp(-2 * eta)

    def information(self, eta, y):
        return np.full_like(eta, 2.0)[:, None]

    def predict(self, eta, ancillary):
        return np.exp(eta)

    def sensitivity(self, eta, ancillary):
        return np.exp(eta), np.exp(eta)[None]


class SpreadRegression(BaseEstimator):
    pass


@specify.register(SpreadRegression)
def _specification(model):
    return Specification(
        lambda analysis: Response(Spread(), [analysis.y]), intercept=True, kind="spread"
    )


def test_a_toy_likelihood_is_imputed_under_and_checked():
    """y depends on x only through its size, so a linear model of x on y would learn nothing."""
    rng = np.random.default_rng(0)
    n = 4000
    x = rng.normal(size=n)
    table = pd.DataFrame(
        {"x": np.where(rng.random(n) < 0.4, np.nan, x), "y": rng.normal(0, np.exp(x / 2))}
    )
    imputer = MultipleImputer(2, model=SpreadRegression(), formula="y ~ x", random_state=0)
    imputed = imputer.fit_transform(table).datasets[0][table["x"].isna()]
    assert abs(stats.linregress(imputed["x"], np.log(imputed["y"].abs())).slope - 0.5) < 0.08
    assert imputer.methods_["x"] == "model" and imputer.summary().loc["x", "check_pvalue"] > 0.01
