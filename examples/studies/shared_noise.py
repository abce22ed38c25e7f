"""How often selection_pvalues finds anything in pure noise, when y has missing values.

python examples/studies/shared_noise.py [--replicates 100]

Data sets that were imputed beforehand share their imputations between the halves of each split. A
table with many missing values has its halves imputed apart.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression

from sksmi import MultipleImputer, StepwiseSMISelector
from sksmi.inference import selection_pvalues

ROWS = 2000
COLUMNS = 25
CASES = [(0.3, "table"), (0.88, "table"), (0.88, "imputations")]


def finds_anything(missing, given, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(ROWS, COLUMNS))).add_prefix("v")
    data["y"] = np.where(np.arange(ROWS) < missing * ROWS, np.nan, rng.normal(size=ROWS))
    imputer = MultipleImputer(10, random_state=seed)
    data = imputer.fit_transform(data) if given == "imputations" else data
    selector = StepwiseSMISelector(LinearRegression(), "score", method="adaptive", imputer=imputer)
    pvalues = selection_pvalues(selector, data, "y", n_splits=3, random_state=seed)
    return pvalues["pvalue"].min() < 0.05


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    seeds = range(parser.parse_args().replicates)
    warnings.simplefilter("ignore")
    for missing, given in CASES:
        share = np.mean([finds_anything(missing, given, seed) for seed in seeds])
        print(f"{missing:.0%} of y missing, as {given}: {share:.0%} have a p-value below 0.05")
