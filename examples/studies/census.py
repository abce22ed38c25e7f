"""The paper's census test: does the class of work predict a high income?

    python examples/studies/census.py PATH

PATH is a CSV file of the "Adult" data (Becker and Kohavi, UCI Machine Learning Repository) with
the columns below, without the ten people who never worked. An unknown workclass is empty or "?".
"""

import argparse

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from sksmi import MultipleImputer, StackedMITest
from sksmi.devices import LikelihoodRatio, Score, Wald

FEATURES = [
    "age",
    "sampling_weight",
    "education_years",
    "capital_loss",
    "hours_per_week",
    "workclass",
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path")
    people = pd.read_csv(parser.parse_args().path, na_values="?", skipinitialspace=True)
    X = people[FEATURES]
    y = people["high_income"]
    # Only one column is incomplete, so the chains need no time to settle.
    imputations = MultipleImputer(10, max_iter=1, random_state=0).fit_transform(X, y)
    print(imputations)
    for device in (LikelihoodRatio, Wald, Score):
        test = StackedMITest(LogisticRegression(C=np.inf), device(["workclass"])).fit(
            imputations, y
        )
        verdict = "rejected" if test.pvalue_ < 0.05 else "not rejected"
        result = f"D = {test.D_:.1f}, k = {test.k_}, p = {test.pvalue_:.2g}"
        print(f"{device.__name__:16} {result}: {verdict}")


if __name__ == "__main__":
    main()
