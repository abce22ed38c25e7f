"""Does education bear on late payments, given age, income and wealth? A weighted, robust test.

    python examples/studies/survey_of_consumer_finances.py PATH

PATH is the summary extract of the 2019 Survey of Consumer Finances as CSV (SCFP2019.csv), from
the Board of Governors of the Federal Reserve System. It holds five imputations of each household.
The sandwich variance allows for the weights, but not for the survey's strata and clusters:
docs/surveys.md has the design for its replicate weights, which come in another file.
"""

import argparse

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from sksmi import Imputations, StackedMITest
from sksmi.devices import Wald

COLUMNS = ["YY1", "Y1", "WGT", "LATE", "AGE", "INCOME", "NETWORTH", "EDCL"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path")
    long = pd.read_csv(parser.parse_args().path, usecols=COLUMNS)
    long["imputation"] = long.pop("Y1") - 10 * long["YY1"]
    long["EDCL"] = long["EDCL"].astype("category")  # four classes of education, coded 1 to 4
    long[["INCOME", "NETWORTH"]] = np.arcsinh(long[["INCOME", "NETWORTH"]] / 1000)

    households = Imputations.from_long(long, imputation="imputation", id="YY1")
    test = StackedMITest(
        LogisticRegression(C=np.inf), Wald(["EDCL"], cov="robust"), method="adaptive"
    )
    print(test.fit(households, "LATE", sample_weight="WGT").summary())


if __name__ == "__main__":
    main()
