"""
False discoveries, beside the lasso and RFECV
=============================================

How many of the columns that a selector chooses are noise? On real data nobody knows, so we plant
some. To the ten columns of the diabetes table we add 40 decoys: the same columns with their rows
shuffled, which cannot bear on y. Then we hide a tenth of all cells.
"""

# %%
import numpy as np
import pandas as pd
from matplotlib import pyplot
from sklearn.datasets import load_diabetes
from sklearn.feature_selection import RFECV, SelectFromModel
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LassoCV, LinearRegression
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sksmi import StepwiseFDRSelector

measurements, y = load_diabetes(return_X_y=True)
is_decoy = np.arange(50) >= 10


def add_decoys_and_hide(rng):
    X = np.hstack([measurements, *(rng.permutation(measurements) for _ in range(4))])
    return np.where(rng.random(X.shape) < 0.1, np.nan, X)


# %%
# The lasso and RFECV need a complete table, and get the medians. Each pipeline ends in the same
# linear model, which is scored on held-out rows.
def after_medians(selector):
    imputer = SimpleImputer(strategy="median")
    return make_pipeline(imputer, StandardScaler(), selector, LinearRegression())


pipelines = {
    "StepwiseFDRSelector": make_pipeline(StepwiseFDRSelector(random_state=0), LinearRegression()),
    "RFECV": after_medians(RFECV(LinearRegression(), step=2)),
    "Lasso": after_medians(SelectFromModel(LassoCV())),
}

rows = []
for seed in range(6):
    X = add_decoys_and_hide(np.random.default_rng(seed))
    X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=seed)
    for name, pipeline in pipelines.items():
        chosen = pipeline.fit(X_train, y_train)[-2].get_support()
        rows.append(
            {
                "selector": name,
                "measurements": np.sum(chosen & ~is_decoy),
                "decoys": np.sum(chosen & is_decoy),
                "R²": pipeline.score(X_test, y_test),
            }
        )
means = pd.DataFrame(rows).groupby("selector", sort=False).mean()
print(means.round(2))

# %%
figure, (left, right) = pyplot.subplots(
    1, 2, figsize=(9, 2.6), sharey=True, width_ratios=[2, 1], layout="constrained"
)
means[["measurements", "decoys"]].plot.barh(stacked=True, color=["tab:blue", "tab:red"], ax=left)
left.set(xlabel="Columns chosen, on average over 6 tables", ylabel="")
means["R²"].plot.barh(color="tab:grey", ax=right)
right.set(xlabel="R² on new rows")
left.invert_yaxis()
pyplot.show()

# %%
# The lasso and RFECV choose whatever helps a cross-validated score, and a decoy costs that score
# little. Neither says how many of its choices may be noise. ``StepwiseFDRSelector`` aims to
# keep the share of noise under ``alpha``, by default 10%, on average. The price is that it leaves
# out real columns whose effects are weak.
