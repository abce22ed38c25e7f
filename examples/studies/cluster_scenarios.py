"""Incomplete clustered tables, for imputer_calibration.py.

There are 40 clusters of 25 rows. The error of y and the rows' column x each have an intraclass
correlation of 0.5. The clusters' own column z has no effect, and is correlated with x, which has.
"""

import numpy as np
import pandas as pd
from model_scenarios import MODELS
from scipy.special import expit

from sksmi import StackedMITest, SurveyDesign
from sksmi.devices import Wald

CLUSTERS = 40
SIZE = 25
NAMES = ["missing-y", "row-column", "cluster-column", "binary-y"]


def tables(name: str, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the complete table, and the same with missing values."""
    cluster = np.repeat(np.arange(CLUSTERS), SIZE)
    n = CLUSTERS * SIZE
    z, shared, effect = rng.standard_normal((3, CLUSTERS))[:, cluster]
    x = (0.6 * z + 0.8 * shared + rng.standard_normal(n)) / 2**0.5
    if name == "binary-y":  # the intraclass correlation is that of the latent logistic
        y = 1.0 * (0.5 * x + np.pi / 3**0.5 * effect + rng.logistic(size=n) > 0)
    else:
        y = 0.5 * x + (effect + rng.standard_normal(n)) / 2**0.5
    whole = pd.DataFrame({"cluster": cluster, "z": z, "x": x, "y": y})
    if name == "cluster-column":
        mean = whole.groupby("cluster")["y"].mean().to_numpy()
        return whole, whole.assign(
            z=whole["z"].mask((rng.random(CLUSTERS) < expit(0.5 * mean - 1))[cluster])
        )
    column, cause = ("x", y) if name == "row-column" else ("y", x)
    return whole, whole.assign(**{column: whole[column].mask(rng.random(n) < expit(0.5 * cause))})


def test(name: str) -> StackedMITest:
    model = MODELS["logistic" if name == "binary-y" else "linear"]
    device = Wald("z", cov=SurveyDesign(cluster="cluster"))
    return StackedMITest(model, device, method="adaptive", formula="y ~ z + x")
