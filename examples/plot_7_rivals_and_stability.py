"""
Rivals and stability
====================

Would another sample have given the same columns? The diabetes table has several cholesterol
measurements, ``s1`` to ``s4``, that are closely related. A selector must pick among them, and the
pick is partly luck. We hide a tenth of the cells, and ask how much of the choice to believe.
"""

# %%
import numpy as np
from matplotlib import pyplot
from sklearn.datasets import load_diabetes

from sksmi import StepwiseFDRSelector, inference, plotting

X, y = load_diabetes(return_X_y=True, as_frame=True)
X = X.mask(np.random.default_rng(0).random(X.shape) < 0.1)
selector = StepwiseFDRSelector(random_state=0).fit(X, y)
print(selector.selected_groups_)

# %%
# A *rival* was left out, but could take a chosen column's place. Read a column and its rivals as
# one finding: at least one of them matters.
print(selector.rivals_)

# %%
# Stability asks the same question by brute force. The selector imputes and selects again on random
# parts of the rows.
stability = inference.selection_stability(selector, X, y, n_resamples=20, random_state=0)

figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
plotting.SelectionPathDisplay.from_estimator(selector, ax=left)
plotting.SelectionStabilityDisplay(stability).plot(right)
pyplot.show()

# %%
# The strong columns are chosen every time, while the cholesterol measurements share their votes.
#
# The p-values of the path only guide the search. For ones that you can report, select on half of
# the rows and test on the other half, many times over. That is a hard test, which only the
# strongest columns pass.
print(inference.selection_pvalues(selector, X, y, n_splits=20, random_state=0).round(3))
