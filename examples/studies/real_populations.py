"""Bias and coverage where no model is right: real tables serve as populations.

    python examples/studies/real_populations.py FOLDER [--rows 5000] [--replicates 40]
        [--mechanism rising] [--imputers sksmi unbalanced pmm cart smcfcs] [--tables first|further]
        [--only WORD ...]

FOLDER holds census1994, scf2019, ames and support as .csv.gz files. They are Becker and Kohavi's
"Adult" table (UCI Machine Learning Repository), the Federal Reserve Board's 2019 Survey of Consumer
Finances, Dean De Cock's Ames housing table, and the SUPPORT study (Vanderbilt University). The
others come with statsmodels. Analyses whose file is absent are skipped. R's imputers need Rscript.

An analysis's truth is its fit to the whole table. A replicate samples rows, hides about a third of
some columns at random given others, imputes five times and pools with robust errors. A
term's bias is its mean difference from the same sample when complete, in standard errors.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from model_scenarios import MODELS
from scipy import special  # a ufunc imported by name here cannot be sent to workers
from statsmodels import datasets

from sksmi import Imputations, MultipleImputer, PooledEstimator


def census(folder: Path) -> pd.DataFrame:
    d = pd.read_csv(folder / "census1994.csv.gz")
    return d.assign(y=d.high_income, edu=d.education_years, hours=d.hours_per_week)


def finances(folder: Path) -> pd.DataFrame:
    d = pd.read_csv(folder / "scf2019.csv.gz").query("Y1 % 10 == 1 and INCOME > 0")
    income = np.maximum((d.INCOME / 1000).round(1), 0.1)
    return d.assign(y=np.arcsinh(d.NETWORTH / 1000), income=income, age=d.AGE, wed=d.MARRIED == 1)


def houses(folder: Path) -> pd.DataFrame:
    d = pd.read_csv(folder / "ames.csv.gz")
    d = d.assign(area=d["Gr Liv Area"] / 1000, lot=d["Lot Area"] / 1000, y=d.SalePrice / 1000)
    return d.assign(quality=d["Overall Qual"], built=d["Year Built"] - 1970).query("area < 4")


def log_prices(folder: Path) -> pd.DataFrame:
    return houses(folder).eval("y = log(SalePrice)")


def deaths(folder: Path) -> pd.DataFrame:
    return pd.read_csv(folder / "support.csv.gz").rename(columns={"hospdead": "y"})


def survival(folder: Path) -> pd.DataFrame:
    return pd.read_csv(folder / "support.csv.gz").rename(columns={"d.time": "y", "death": "event"})


def bundled(name: str, y: str) -> Callable[[Path], pd.DataFrame]:
    return lambda _: getattr(datasets, name).load_pandas().data.rename(columns={y: "y"})


@dataclass(frozen=True)
class Study:
    load: Callable[[Path], pd.DataFrame]
    family: str
    terms: str
    hidden: tuple[str, ...]
    auxiliaries: tuple[str, ...] = ()

    @property
    def formula(self) -> str:
        return f"{'Surv(y, event)' if self.family == 'cox' else 'y'} ~ {self.terms}"

    def population(self, folder: Path) -> pd.DataFrame:
        table = self.load(folder)
        words = pd.Series([self.formula]).str.findall(r"\w+")[0]
        names = [name for name in dict.fromkeys([*words, *self.auxiliaries]) if name in table]
        return table[names].dropna().astype(float)

    def hide(self, sample: pd.DataFrame, mechanism: str, rng: np.random.Generator) -> pd.DataFrame:
        """Hide values where y is high, or an auxiliary variable if y is hidden; "bent": low too."""
        cause = self.auxiliaries[0] if "y" in self.hidden else "y"
        rank = sample[cause].rank(pct=True)
        risk = sample["event"] - rank if self.family == "cox" else rank
        z = (risk - risk.mean()) / risk.std()
        if mechanism == "bent":
            other = sample.columns.difference(["y", "event", *self.hidden], sort=False)[0]
            side = sample[other].rank(pct=True) - 0.5
            z = 1.2 * (z.abs() - z.abs().mean()) + 0.6 * z * (side > 0) + 2 * side
        gone = {name: rng.random(len(z)) < special.expit(0.8 * (z - 1)) for name in self.hidden}
        return sample.assign(
            **{name: sample[name].mask(is_missing) for name, is_missing in gone.items()}
        )

    def slopes(self, data: object) -> pd.DataFrame:
        model = PooledEstimator(MODELS[self.family], formula=self.formula, cov="robust")
        table = model.fit(data).summary()
        return table[~table.index.str.contains(r"Intercept|\|")].reset_index(drop=True)


ILLNESS = "age + meanbp + crea + scoma"
TABLES = {
    "first": {
        "census, logistic": Study(census, "logistic", "age + edu + hours", ("age", "hours")),
        "census, square": Study(
            census, "logistic", "age + I(age**2) + edu + hours", ("age", "hours")
        ),
        "finances, log": Study(finances, "linear", "np.log(income) + age + wed", ("income", "age")),
        "Ames, linear": Study(log_prices, "linear", "area + quality + built", ("area", "built")),
        "Ames, product": Study(houses, "linear", "area * quality + built", ("area", "built")),
        "Ames, gamma": Study(houses, "gamma", "area + quality + np.log(lot)", ("area", "lot")),
        "SUPPORT, logistic": Study(deaths, "logistic", ILLNESS, ("meanbp", "crea")),
        "SUPPORT, Cox": Study(survival, "cox", ILLNESS, ("crea", "scoma")),
        "RAND, Poisson": Study(
            bundled("randhie", "mdvis"),
            "poisson",
            "disea + lncoins + physlm + idp",
            ("disea", "lncoins"),
        ),
        "Fair, ordinal": Study(
            bundled("fair", "rate_marriage"),
            "ordinal",
            "age + yrs_married + religious + educ",
            ("yrs_married", "religious"),
        ),
    },
    # These played no part in developing the method.
    "further": {
        "election, categories": Study(
            bundled("anes96", "vote"), "logistic", "C(PID) + selfLR + income", ("PID", "income")
        ),
        "schools, missing y and an auxiliary": Study(
            bundled("star98", "NABOVE"),
            "gamma",
            "LOWINC + AVSALK + PTRATIO",
            ("y", "LOWINC"),
            ("NBELOW",),
        ),
        "firms, an auxiliary": Study(
            bundled("grunfeld", "invest"), "linear", "value + year", ("value",), ("capital",)
        ),
    },
}


def in_r(imputer: str, study: Study, table: pd.DataFrame) -> Imputations:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        script = Path(__file__).with_name("imputer_rivals.R")
        table.assign(table=0).set_index("table").to_csv(path)
        formula = study.formula.replace("np.", "")
        command = ["Rscript", script, imputer, path, study.family, formula]
        subprocess.run(command, capture_output=True, check=True)
        return Imputations.from_long(pd.read_csv(path).drop(columns="table"))


def replicate(
    study: Study, population: pd.DataFrame, imputer: str, args: argparse.Namespace, seed: int
) -> tuple[pd.DataFrame, float]:
    """Sample rows, hide values and impute them. Return the results and the seconds taken."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    sample = population.sample(args.rows, replace=True, random_state=rng, ignore_index=True)
    table = study.hide(sample, args.mechanism, rng)
    start = time.process_time()
    if imputer in ("sksmi", "unbalanced"):
        options = {"balance": False} if imputer == "unbalanced" else {}
        ours = MultipleImputer(5, model=MODELS[study.family], formula=study.formula, **options)
        imputations = ours.set_params(random_state=seed).fit_transform(table)
    else:
        imputations = in_r(imputer, study, table)
    seconds = time.process_time() - start
    estimates = study.slopes(imputations)
    return estimates.assign(shift=estimates["estimate"] - study.slopes(sample)["estimate"]), seconds


def measure(study: Study, imputer: str, args: argparse.Namespace) -> list[float]:
    """Return the worst term's bias, the coverage, the error and the interval, and the seconds.

    The root mean squared error and the interval's width are over those of a complete sample.
    """
    population = study.population(args.folder)
    truth = study.slopes(population)
    unit = truth["std_error"] * np.sqrt(len(population) / args.rows)
    tasks = (
        delayed(replicate)(study, population, imputer, args, i) for i in range(args.replicates)
    )
    tables, seconds = zip(*Parallel(args.jobs)(tasks), strict=True)
    results = pd.concat(tables)
    true = truth["estimate"].reindex(results.index)
    means = results.assign(square=(results["estimate"] - true) ** 2).groupby(level=0).mean()
    return [
        (means["shift"] / means["std_error"]).abs().max(),
        100 * true.between(results["ci_low"], results["ci_high"]).mean(),
        np.mean(np.sqrt(means["square"]) / unit),
        np.mean(means["std_error"] / unit),
        np.mean(seconds),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", type=int, default=5000)
    parser.add_argument("--replicates", type=int, default=40)
    parser.add_argument("--mechanism", choices=["rising", "bent"], default="rising")
    parser.add_argument("--imputers", nargs="+", default=["sksmi"])
    parser.add_argument("--tables", choices=list(TABLES), default="first")
    parser.add_argument("--only", nargs="+", default=[""])
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| imputer | analysis | bias | coverage | error | width | seconds in Python |")
    print("|---" * 7 + "|")
    for imputer in args.imputers:
        rows = {}
        for name, study in TABLES[args.tables].items():
            # smcfcs lacks two of the models, and its normal draws have no logarithm.
            is_beyond = study.family in ("gamma", "ordinal") or "log" in study.terms
            if any(word in name for word in args.only) and not (imputer == "smcfcs" and is_beyond):
                try:
                    rows[name] = measure(study, imputer, args)
                except FileNotFoundError:
                    continue
                print(f"| {imputer} | {name} |", *(f"{x:.2f} |" for x in rows[name]), flush=True)
        means = np.mean(list(rows.values()), axis=0)
        print(f"| {imputer} | mean |", *(f"{x:.2f} |" for x in means), flush=True)


if __name__ == "__main__":
    main()
