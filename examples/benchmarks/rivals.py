"""The other ways to do what is benchmarked."""

import shutil
import subprocess
import tempfile
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV, PoissonRegressor
from workloads import K

SCRIPT = Path(__file__).with_name("rivals.R")


def _deviance(family: str, X: np.ndarray, y: np.ndarray) -> float:
    """Return -2 log likelihood, up to a constant."""
    if family == "linear":
        squares = np.linalg.lstsq(np.column_stack([np.ones(len(y)), X]), y, rcond=None)[1][0]
        return len(y) * np.log(squares)
    options = {"solver": "newton-cholesky", "tol": 1e-10}
    if family == "logistic":
        eta = LogisticRegression(C=np.inf, **options).fit(X, y).decision_function(X)
        return 2 * np.sum(np.logaddexp(0, eta) - y * eta)
    mean = PoissonRegressor(alpha=0, **options).fit(X, y).predict(X)
    return 2 * np.sum(mean - y * np.log(mean))


def literal_stacking(
    family: str, imputations: list[np.ndarray], y: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return D and the T statistics, by building all 2m + 1 stacks."""

    def device(members: list[np.ndarray]) -> float:
        X = np.vstack(members)
        ys = np.tile(y, len(members))
        return _deviance(family, X[:, :-K], ys) - _deviance(family, X, ys)

    m = len(imputations)
    full = device(imputations)
    T = np.array(
        [
            device([imputations[i]]) + device(imputations[:i] + imputations[i + 1 :]) - full
            for i in range(m)
        ]
    )
    return full / m / (K + (1 + 1 / m) * max(T.mean(), 0)), T


def statsmodels_fits(family: str, imputations: list[np.ndarray], y: np.ndarray) -> None:
    """Fit the larger model on each imputation, and take its covariance."""
    families = {"logistic": sm.families.Binomial, "poisson": sm.families.Poisson}
    for imputed in imputations:
        X = np.column_stack([np.ones(len(y)), imputed])
        model = sm.OLS(y, X) if family == "linear" else sm.GLM(y, X, families[family]())
        model.fit().cov_params()


@cache
def r_blas() -> str | None:
    """Return the BLAS that R uses, or None without R and its packages."""
    if not shutil.which("Rscript"):
        return None
    run = subprocess.run(["Rscript", SCRIPT, "blas"], capture_output=True, text=True, check=False)
    return None if run.returncode else "/".join(Path(run.stdout.strip()).parts[-2:])


def in_r(task: str, data: pd.DataFrame | np.ndarray, *arguments: object) -> tuple[float, list[str]]:
    """Run a task of rivals.R. Return its seconds, without start-up and reading, and its output."""
    if r_blas() is None:
        return np.nan, []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data")
        if isinstance(data, pd.DataFrame):
            data.to_csv(path, index=False)
        else:  # imputations with y as their last column
            data.transpose(0, 2, 1).tofile(path)
            arguments = (*data.shape, *arguments)
        command = ["Rscript", SCRIPT, task, path, *map(str, arguments)]
        seconds, *output = subprocess.run(
            command, capture_output=True, text=True, check=True
        ).stdout.split()
    return float(seconds), output


def lasso(X: np.ndarray, y: np.ndarray) -> LogisticRegressionCV:
    """Fit the cross-validated lasso with its defaults, and the faster of its two solvers."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # scikit-learn is renaming these options
        return LogisticRegressionCV(penalty="l1", solver="liblinear").fit(X, y)
