"""Fit the constants of the small-m correction that odds="spectral" applies to p-values.

    python examples/studies/tune_spectral_correction.py [--quick]

A tool for contributors, so it uses private functions. It draws random configurations of the
odds, finds the test's size on each as n goes to infinity, and minimises the worst errors.
paper/asymptotic_size.py then judges the result on other configurations.
"""

import argparse
from dataclasses import dataclass

import numpy as np
from scipy.linalg import helmert
from scipy.optimize import least_squares
from scipy.spatial.distance import pdist, squareform
from scipy.stats import qmc

from sksmi import NullDistribution
from sksmi._core import calibration
from sksmi._core.odds import spectral_odds

TAILS = np.array([0.15, 0.04, 0.008, 0.0005])
CONFIGURATIONS = {5: 100, 3: 25, 4: 25, 7: 25, 10: 30}
WEIGHTS = {3: 0.3, 4: 0.6}
"""Sizes cannot be made as accurate at these m, and should not dictate the fit."""


@dataclass
class Experiment:
    """For each draw of the imputations, the uncorrected -log p at quantiles of D's numerator."""

    r: np.ndarray
    m: int
    estimates: np.ndarray
    surprise: np.ndarray

    def size(self, strength: np.ndarray, alpha: float) -> float:
        needed = calibration.uncorrected_neg_log_p(-np.log(alpha), strength)
        nodes = np.column_stack([np.zeros(len(needed)), self.surprise])
        tails = np.log([1, *TAILS])
        rows = np.arange(len(needed))
        j = np.clip(np.sum(nodes < needed[:, None], axis=1) - 1, 0, len(TAILS) - 1)
        share = (needed - nodes[rows, j]) / (nodes[rows, j + 1] - nodes[rows, j])
        return float(np.mean(np.exp(tails[j] + share * (tails[j + 1] - tails[j]))))


def random_odds(rng: np.random.Generator) -> np.ndarray:
    k = rng.choice([1, 2, 2, 3, 4, 5, 6, 8, 10, 15, 20, 30])
    top = 3.2 * rng.uniform(0.15, 1) ** 1.5
    shape = rng.integers(4)
    if shape == 0:
        return np.full(k, top)
    if shape == 1:
        return top * np.linspace(1, rng.uniform(0, 0.3), k) ** rng.choice([1, 2, 4])
    return np.where(np.arange(k) < rng.choice([1, 1, 2, 3]), top, top * rng.choice([0, 0.02, 0.1]))


def run(r: np.ndarray, m: int, draws: int, rng: np.random.Generator) -> Experiment:
    k = len(r)
    a = 1 + 1 / m
    normal = qmc.MultivariateNormalQMC(np.zeros(k * (m - 1)), seed=rng).random(draws)
    points = normal.reshape(draws, k, m - 1) @ helmert(m) * np.sqrt(r)[:, None]
    estimates = np.array(
        [spectral_odds(squareform(pdist(p.T, "sqeuclidean")) / 2, k) for p in points]
    )
    numerators = NullDistribution(a * r, 10**9).isf(TAILS) * (k + a * r.sum())
    surprise = [-NullDistribution(e, m).logsf(numerators / (k + a * e.sum())) for e in estimates]
    return Experiment(r, m, estimates, np.array(surprise))


def experiments(quick: bool) -> list[Experiment]:
    rng = np.random.default_rng(0)
    return [
        run(random_odds(rng), m, 16 if quick else 1024, rng)
        for m, count in CONFIGURATIONS.items()
        for _ in range(1 if quick else count)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a few draws, to see that it runs")
    runs = experiments(parser.parse_args().quick)
    features = [calibration.features(run.estimates, run.m) for run in runs]
    weights = np.array([WEIGHTS.get(run.m, 1) for run in runs])

    def sizes(constants: np.ndarray, alpha: float) -> np.ndarray:
        strengths = (calibration.strength(f, constants) for f in features)
        return np.array([run.size(s, alpha) for run, s in zip(runs, strengths, strict=True)])

    def errors(constants: np.ndarray) -> np.ndarray:
        main = sizes(constants, 0.05) / 0.05 - 1
        tail = sizes(constants, 0.01) / 0.01 - 1
        # Lost power counts too: a size below the nominal one weighs half as much again.
        return np.append(weights * np.where(main < 0, 1.5, 1) * main, 0.1 * weights * tail) ** 2

    fitted = least_squares(lambda c: 100 * errors(c), [5.0, 20.0, -5.0, -5.0]).x
    print("constants:", fitted.round(1))
    for m in CONFIGURATIONS:
        before, after = (
            100 * sizes(c, 0.05)[[run.m == m for run in runs]] for c in (0 * fitted, fitted)
        )
        ranges = (f"{size.min():.2f}-{size.max():.2f}%" for size in (before, after))
        print(f"m = {m}:", " becomes ".join(ranges))


if __name__ == "__main__":
    main()
