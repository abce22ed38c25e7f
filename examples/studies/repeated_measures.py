"""Bias and coverage in a trial with dropout, imputed in its long table.

    python examples/studies/repeated_measures.py [--replicates 400] [--people 400] [--only WORD ...]
    python examples/studies/repeated_measures.py --time

People drop out more often after a high value, and 30 to 45% of them are gone at the last visit.
The effect is the arm's coefficient at that visit, with errors that allow for the persons. A bias
is the mean difference from the same trial without dropout. "wide" is the mean difference from
imputing the wide table, in standard errors.
"""

import argparse
import time
import warnings
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special  # a ufunc imported by name here cannot be sent to workers
from scipy.stats import norm
from sklearn.linear_model import LinearRegression, LogisticRegression

from sksmi import MultipleImputer, PooledEstimator, SurveyDesign
from sksmi.exceptions import CompleteDataWarning

CORRELATIONS = ("decaying", "slopes", "intercept")
MODELS = {"number": LinearRegression(), "binary": LogisticRegression(C=np.inf)}
EFFECT = 0.5
"""At the last visit, in standard deviations of the measure or of its latent variable."""


def covariance(kind: str, visits: int) -> np.ndarray:
    """Return that of the visits, scaled so that the last has a variance of one."""
    t = np.linspace(0, 1, visits)
    by_kind = {
        "decaying": 0.35 ** np.abs(t[:, None] - t),
        "slopes": 0.5 + 1.5 * np.outer(t, t) + 0.3 * np.eye(visits),
        "intercept": 0.6 + 0.4 * np.eye(visits),
    }[kind]
    return by_kind / by_kind[-1, -1]


def trial(kind: str, outcome: str, visits: int, people: int, seed: int) -> list[pd.DataFrame]:
    """Return the wide table without dropout, and with it."""
    rng = np.random.default_rng([seed, visits, *kind.encode(), *outcome.encode()])
    arm = np.arange(people) % 2
    y = rng.multivariate_normal(np.zeros(visits), covariance(kind, visits), people)
    y += EFFECT * np.outer(arm, np.linspace(0, 1, visits))
    y = 1.0 * (y > 0) if outcome == "binary" else y
    seen = y.copy()
    usual = special.logit(1 - 0.68 ** (1 / (visits - 1)))
    for t in range(1, visits):
        last = (y[:, t - 1] - y[:, t - 1].mean()) / y[:, t - 1].std()
        leaves = rng.random(people) < special.expit(usual + last + 0.8 * (arm - 0.5))
        seen[np.isnan(seen[:, t - 1]) | leaves, t] = np.nan
    return [pd.DataFrame(values).add_prefix("y").assign(arm=arm) for values in (y, seen)]


def as_long(wide: pd.DataFrame) -> pd.DataFrame:
    table = wide.rename_axis("person").reset_index()
    return pd.wide_to_long(table, "y", "person", "visit").reset_index()


def replicate(kind: str, outcome: str, visits: int, people: int, seed: int) -> list[float]:
    warnings.simplefilter("ignore", CompleteDataWarning)
    whole, incomplete = trial(kind, outcome, visits, people, seed)
    imputer = MultipleImputer(5, random_state=seed)
    last = f"y{visits - 1}"
    model = PooledEstimator(
        MODELS[outcome],
        formula="y ~ C(visit) + C(visit):arm",
        cov=SurveyDesign(cluster="person"),
        imputer=imputer,
    )
    summary = model.fit(as_long(incomplete)).summary().iloc[-1]
    plain = PooledEstimator(MODELS[outcome], formula=f"{last} ~ arm")
    complete = plain.fit(whole).summary().loc["arm", "estimate"]
    wide = np.nan
    if seed % 4 == 0:
        wide = plain.fit(imputer.fit_transform(incomplete)).summary().loc["arm", "estimate"]
    truth = EFFECT if outcome == "number" else special.logit(norm.cdf(EFFECT))
    estimate = summary["estimate"]
    covers = summary["ci_low"] < truth < summary["ci_high"]
    return [
        estimate - complete,
        estimate - wide,
        summary["std_error"],
        covers,
        incomplete[last].isna().mean(),
    ]


def timings() -> None:
    print("| people | by visit | with a random intercept |\n|---|---|---|")
    for people in (1000, 10_000, 40_000):
        table = as_long(trial("decaying", "number", 6, people, 0)[1])
        cells = []
        for by in ("visit", None):
            imputer = MultipleImputer(5, formula="y ~ arm * C(visit)", cluster="person", time=by)
            start = time.process_time()
            imputer.set_params(balance=False, random_state=0).fit(table)
            cells.append(f"{time.process_time() - start:.2f} s")
        print(f"| {people:,} | {' | '.join(cells)} |")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--people", type=int, default=400)
    parser.add_argument("--only", nargs="+", default=[], help="such as: binary 12")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--time", action="store_true", help="time it instead")
    args = parser.parse_args()
    if args.time:
        timings()
        return
    print("| correlation | outcome | visits | dropout | bias | wide | coverage |")
    print("|---" * 7 + "|")
    for cell in product(CORRELATIONS, MODELS, (4, 12)):
        if set(args.only) <= set(map(str, cell)):
            tasks = (delayed(replicate)(*cell, args.people, i) for i in range(args.replicates))
            bias, wide, error, covers, gone = np.nanmean(Parallel(args.jobs)(tasks), axis=0)
            figures = f"{gone:.0%} | {bias / error:+.2f} | {wide / error:+.2f} | {100 * covers:.1f}"
            print(f"| {' | '.join(map(str, cell))} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
