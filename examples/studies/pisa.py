"""From PISA's plausible values to a design-based table and test.

    python examples/studies/pisa.py PATH

PATH is New Zealand's part of PISA 2012 (OECD) as a CSV file. R's mitools package has it:

    Rscript -e 'data(pisamaths, package="mitools"); write.csv(pisamaths, "pisa.csv")'
"""

import argparse

import pandas as pd
from sklearn.linear_model import LinearRegression

from sksmi import Imputations, PooledEstimator, StackedMITest, SurveyDesign
from sksmi.devices import Wald

FORMULA = "maths ~ ST04Q01 * (PCGIRLS + SMRATIO) + MATHEFF + OPENPS"
COVARIATES = ["ST04Q01", "PCGIRLS", "SMRATIO", "MATHEFF", "OPENPS"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path")
    pupils = pd.read_csv(parser.parse_args().path)
    # Pupils with incomplete answers lie outside the subpopulation, but stay in the design.
    pupils["weight"] = (
        pupils["W_FSCHWT"] * pupils["condwt"] * pupils[COVARIATES].notna().all(axis=1)
    )
    imputations = Imputations.from_wide(pupils, {"maths": [f"PV{i}MATH" for i in range(1, 6)]})
    design = SurveyDesign(cluster="SCHOOLID", strata="STRATUM", lonely="remove")

    model = PooledEstimator(LinearRegression(), formula=FORMULA, cov=design)
    print(model.fit(imputations, sample_weight="weight").summary().round(3).to_string(), end="\n\n")
    differs_by_sex = Wald(["ST04Q01:PCGIRLS", "ST04Q01:SMRATIO"], cov=design)
    test = StackedMITest(LinearRegression(), differs_by_sex, formula=FORMULA, method="adaptive")
    print(test.fit(imputations, sample_weight="weight").summary())


if __name__ == "__main__":
    main()
