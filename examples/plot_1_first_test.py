"""
A test from a list of arrays
============================

Do the calories that a lung cancer patient eats, and the weight that they have lost, go with how
well they feel? The table has 228 patients of the North Central Cancer Treatment Group, and a
quarter of them lack one of the two. We want one p-value without dropping them.
"""

# %%
# The outcome is the score that the patient gives their own fitness, from 0 to 100. Three
# patients gave none, and are left out.
from lifelines.datasets import load_lung
from matplotlib import pyplot
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.linear_model import LinearRegression

from sksmi import BootstrapImputer, StackedMITest, inference, plotting
from sksmi.devices import LikelihoodRatio

patients = load_lung().dropna(subset="pat.karno")
columns = ["age", "sex", "meal.cal", "wt.loss"]
X = patients[columns].to_numpy()
y = patients["pat.karno"].to_numpy()
print(patients[columns].isna().sum())

# %%
# Fill in the table 20 times, with random draws. The imputer must be given y, or the filled values
# lose their relation to it. The result is a plain list of arrays, which could as well have come
# from another program.
sampler = IterativeImputer(sample_posterior=True, max_iter=3)
imputer = BootstrapImputer(sampler, n_imputations=20, random_state=0)
arrays = list(imputer.fit_transform(X, y).datasets)
print(len(arrays), arrays[0].shape)

# %%
# A test has two parts. The *base estimator* names the model. The *device* is the test that you
# would run if nothing were missing: here, a likelihood ratio test that the coefficients of columns
# 2 and 3 are both zero.
test = StackedMITest(LinearRegression(), LikelihoodRatio([2, 3]), method="adaptive")
print(test.fit(arrays, y).summary())

# %%
# The p-value is under 0.05, which suggests that one of the two columns matters, or both.
# The fraction of missing information is the share of an estimate's variance that the missing values
# cause.
#
# The same test can be tried at values other than zero. The values that it does not reject make a
# confidence interval, or for two coefficients, a region.
weight_loss = StackedMITest(LinearRegression(), LikelihoodRatio([3]), method="adaptive")
print(inference.confidence_interval(weight_loss, arrays, y))

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
plotting.PValueCurveDisplay.from_estimator(weight_loss, arrays, y, ax=left)
left.set(xlabel="Points for each pound lost")
plotting.ConfidenceRegionDisplay.from_estimator(test, arrays, y, n_points=25, ax=right)
right.set(xlabel="Points for each calorie", ylabel="Points for each pound lost")
right.locator_params(axis="x", nbins=5)
pyplot.show()
