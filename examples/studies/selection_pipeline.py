"""From an incomplete frame to a selected, cross-validated model with pooled coefficients."""

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer

from sksmi import MultipleImputer, PooledEstimator, StackedTransformer, StepwiseSMISelector


def simulate(n: int = 1500) -> tuple[pd.DataFrame, np.ndarray]:
    """Risk is U-shaped in age, rises with pressure and is higher in the north."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        rng.normal([50, 120, 0, 0], [12, 15, 1, 1], (n, 4)),
        columns=["age", "pressure", "noise1", "noise2"],
    )
    X["region"] = rng.choice(["north", "south", "west"], n)
    eta = ((X["age"] - 50) / 15) ** 2 + (X["pressure"] - 120) / 20 + (X["region"] == "north") - 1
    missing_mask = (rng.random(X.shape) < 0.2) & (X.columns != "age")
    return X.mask(missing_mask), (rng.random(n) < expit(eta)).to_numpy()


def main() -> None:
    X, y = simulate()
    model = LogisticRegression(C=np.inf, solver="newton-cholesky")
    splines_and_one_hot = make_column_transformer(
        (SplineTransformer(n_knots=3, degree=2, include_bias=False), ["age"]),
        (OneHotEncoder(drop="first"), ["region"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    groups = {
        "age": ["age_sp_0", "age_sp_1", "age_sp_2"],
        "region": ["region_south", "region_west"],
    }
    pipeline = make_pipeline(
        MultipleImputer(5, max_iter=3, random_state=0),
        StackedTransformer(splines_and_one_hot),
        StepwiseSMISelector(model, groups=groups),
        PooledEstimator(model),
    )
    search = GridSearchCV(
        pipeline, {"stepwisesmiselector__alpha": [0.01, 0.15]}, cv=3, scoring="roc_auc"
    ).fit(X, y)
    print(f"Cross-validated AUC: {search.best_score_:.3f}")
    print("Selected:", search.best_estimator_[2].selected_groups_)
    # The coefficients describe the predictor. Their p-values would ignore the search.
    print(search.best_estimator_[3].summary()["estimate"].round(3).to_string())


if __name__ == "__main__":
    main()
