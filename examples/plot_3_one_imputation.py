"""
What goes wrong with one imputation, or without y
=================================================

Why not fill in the table once, as for prediction, and then run an ordinary test? And why must the
imputer see y, which looks like leakage? We try both where the right answer is known.
"""

# %%
# We take two real, closely related columns of the diabetes table: total and LDL cholesterol. The
# outcome is simulated from LDL alone, so **total cholesterol has no effect**. Then we hide half of
# the LDL values, at random.
import warnings

import numpy as np
import pandas as pd
from matplotlib import pyplot
from sklearn.datasets import load_diabetes
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import scale

from sksmi import BootstrapImputer, PooledEstimator
from sksmi.exceptions import CompleteDataWarning, ImputationWarning

cholesterol = scale(load_diabetes(as_frame=True).data[["s1", "s2"]])


def simulate(rng):
    X = cholesterol.copy()
    y = X[:, 1] + 0.5 * rng.normal(size=len(X))
    X[rng.random(len(X)) < 0.5, 1] = np.nan
    return X, y


# %%
# There are three ways to impute. The first is scikit-learn's default, which fills in predictions.
def multiple_imputer(seed):
    sampler = IterativeImputer(sample_posterior=True, max_iter=1, skip_complete=True)
    return BootstrapImputer(sampler, n_imputations=6, random_state=seed)


def once_with_y(X, y, seed):
    return IterativeImputer().fit_transform(np.column_stack([X, y]))[:, :2]


def several_without_y(X, y, seed):
    return multiple_imputer(seed).fit_transform(X)


def several_with_y(X, y, seed):
    return multiple_imputer(seed).fit_transform(X, y)


METHODS = {
    "One imputation, with y": once_with_y,
    "Multiple, without y": several_without_y,
    "Multiple, with y": several_with_y,
}

# %%
# Each is tried on 20 tables. sksmi warns of the mistakes that it can see, and we collect those
# warnings.
rows = []
for seed in range(20):
    X, y = simulate(np.random.default_rng(seed))
    for method, impute in METHODS.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", CompleteDataWarning)
            warnings.simplefilter("always", ImputationWarning)
            table = PooledEstimator(LinearRegression()).fit(impute(X, y, seed), y).summary()
        warning = str(caught[0].message) if caught else None
        rows.append({"method": method, "warning": warning, **table.iloc[1]})
results = pd.DataFrame(rows)
results["is_wrong"] = results["pvalue"] < 0.05

print(results.groupby("method").agg(wrong=("is_wrong", "sum"), warned=("warning", "count")))
print(*results["warning"].dropna().head(2), sep="\n")

# %%
# A 95% interval should miss zero about once in 20 tables.
figure, panels = pyplot.subplots(1, 3, figsize=(10, 4), sharex=True, layout="constrained")
for axes, (method, tables) in zip(panels, results.groupby("method", sort=False), strict=True):
    colours = np.where(tables["is_wrong"], "tab:red", "tab:blue")
    axes.hlines(range(len(tables)), tables["ci_low"], tables["ci_high"], colors=colours)
    axes.axvline(0, color="black", linewidth=1)
    axes.set(title=method, yticks=[])
figure.supxlabel("95% intervals for the coefficient of a column that has no effect")
pyplot.show()

# %%
# One imputation fills in values that fit y too well, and then counts them as data. Without y, the
# filled values say nothing about y, so their complete neighbour takes the credit. Only random
# draws that are made with y give intervals that can be trusted.
#
# None of this leaks into a validation score. In a pipeline, sksmi imputes the training rows with y
# and new rows without it.
