"""
A device of your own
====================

Do a lung cancer patient's meals go with the weight that they have lost? Both columns are skewed
and incomplete, so we want a rank correlation, for which sksmi has no device. Any test will do as
one, if you can compute its statistic on a complete table.
"""

# %%
import numpy as np
from lifelines.datasets import load_lung
from matplotlib import pyplot
from scipy.stats import chi2, spearmanr

from sksmi import MultipleImputer, StackedMITest, inference
from sksmi.devices import Device, FunctionDevice

patients = load_lung()[["age", "sex", "pat.karno", "meal.cal", "wt.loss"]]
imputations = MultipleImputer(10, random_state=0).fit_transform(patients)


# %%
# The function is called on *stacks*: several imputations, one below the other. It must return a
# statistic on the χ² scale, so a z statistic is squared. It must also double when its table is
# doubled, so it multiplies by n, and not by n − 1. ``k`` is the test's degrees of freedom.
def rank_correlation_test(X):
    return len(X) * spearmanr(X["meal.cal"], X["wt.loss"]).statistic ** 2


test = StackedMITest(device=FunctionDevice(rank_correlation_test, k=1), method="adaptive")
print(test.fit(imputations).summary())


# %%
# To get an interval as well, subclass ``Device`` and keep the null value in a parameter named
# ``value``. After Fisher's transformation, a rank correlation has a variance of about 1.06 / n.
class RankCorrelation(Device):
    k = 1

    def __init__(self, value=0.0):
        self.value = value

    def statistic(self, X, y=None, *, estimator=None):
        correlation = spearmanr(X["meal.cal"], X["wt.loss"]).statistic
        return len(X) * (np.arctanh(correlation) - np.arctanh(self.value)) ** 2 / 1.06


test = StackedMITest(device=RankCorrelation(), method="adaptive")
values = np.linspace(-0.45, 0.1, 56)

# %%
# Beside it we draw the same test on the first imputation alone, which takes the filled values for
# measurements. Its curve is too narrow, and lies wherever that one draw happened to put it.
first = imputations.datasets[0]
naive = [chi2.sf(RankCorrelation(value).statistic(first), df=1) for value in values]

figure, axes = pyplot.subplots(figsize=(7, 4), layout="constrained")
axes.plot(values, inference.pvalue_function(test, imputations, values=values), label="all ten")
axes.plot(values, naive, linestyle="--", label="the first alone")
axes.axhline(0.05, color="grey", linewidth=1)
axes.set(xlabel="Rank correlation of calories and weight loss", ylabel="p-value")
axes.legend(title="Imputations")
pyplot.show()
