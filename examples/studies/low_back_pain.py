"""Backward selection for a logistic and a Cox model, as R's psfmi does it.

    python examples/studies/low_back_pain.py PATH [PATH]

Each PATH is one of the low-back-pain cohorts of the R package psfmi (Martijn Heymans and Iris
Eekhout) as a CSV file: `lbpmilr`, with the outcome Chronic, or `lbpmicox`, with Time and Status.
psfmi's published results use the first five imputations, and so does this.
"""

import argparse

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from sksmi import Imputations, StepwiseSMISelector
from sksmi.inference import selection_pvalues
from sksmi.models import CoxRegression

LOGISTIC = (
    "Chronic ~ Gender + Smoking + Function + JobControl + JobDemands + SocialSupport + Pain + "
    "Radiation + C(Satisfaction) + C(Carrying)"
)
COX = (
    "Surv(Time, Status) ~ Duration + Radiation + Onset + Function + Age + Previous + Tampascale "
    "+ JobControl + JobDemand + Social + C(Expect_cat)"
)


def analyse(long: pd.DataFrame) -> None:
    imputations = Imputations.from_long(long[long["Impnr"] <= 5])
    model, formula = (
        (CoxRegression(), COX) if "Status" in long else (LogisticRegression(C=np.inf), LOGISTIC)
    )
    selector = StepwiseSMISelector(
        model, "wald", formula=formula, method="adaptive", direction="backward"
    )
    chosen = selector.fit(imputations).formula_
    # A table of the chosen model would overstate its evidence. These p-values allow for the search.
    pvalues = selection_pvalues(selector, imputations, n_splits=10, random_state=0)
    print(chosen, pvalues.round(3), sep="\n", end="\n\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("paths", nargs="+")
    for path in parser.parse_args().paths:
        analyse(pd.read_csv(path))


if __name__ == "__main__":
    main()
