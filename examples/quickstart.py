"""Test a hypothesis, and select groups of columns, on a table with missing values.

The table is scikit-learn's diabetes data, in which we hide some measurements.
"""

import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from sksmi import BootstrapImputer, StackedMITest, StepwiseSMISelector
from sksmi.devices import LikelihoodRatio

# The columns are age, sex, body mass index, blood pressure and six blood tests.
X, y = load_diabetes(return_X_y=True)
rng = np.random.default_rng(0)
X[:, 2:4] = np.where(rng.random((len(X), 2)) < 0.25, np.nan, X[:, 2:4])

# Impute ten times. y must take part, or the imputed values lose their relation to it.
sampler = IterativeImputer(sample_posterior=True, max_iter=2, skip_complete=True)
imputer = BootstrapImputer(sampler, n_imputations=10, random_state=0)
arrays = list(imputer.fit_transform(X, y).datasets)

# Do age and blood pressure matter, given the other columns?
test = StackedMITest(LinearRegression(), LikelihoodRatio([0, 3])).fit(arrays, y)
print(f"pvalue_ = {test.pvalue_:.2g}")
print(f"r_ = {test.r_.round(2)}  (the odds of missing information, in each tested direction)")
print(f"D_ = {test.D_:.2f}  (the test statistic)")

# Select groups. The selector imputes each training fold, and fills in new rows without y.
groups = {"age": [0], "sex": [1], "body": [2, 3], "lipids": [4, 5, 6, 7, 8], "glucose": [9]}
selector = StepwiseSMISelector(
    LinearRegression(), method="adaptive", groups=groups, imputer=imputer, output="mean"
)
pipeline = make_pipeline(selector, LinearRegression())
print(f"Cross-validated R2: {cross_val_score(pipeline, X, y, cv=3).mean():.2f}")
print(f"Selected groups: {pipeline.fit(X, y)[0].selected_groups_}")
