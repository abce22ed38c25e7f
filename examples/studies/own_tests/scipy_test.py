"""Bring a SciPy test: Kruskal and Wallis's, whose statistic is already on the χ² scale."""

import numpy as np
import pandas as pd
from scipy import stats

from sksmi import StackedMITest
from sksmi.devices import FunctionDevice


def kruskal(X: pd.DataFrame) -> float:
    """SciPy's H has the factor n - 1; with n instead, it scales exactly with the stack."""
    H = stats.kruskal(*(scores for _, scores in X.groupby("arm")["score"])).statistic
    return H * len(X) / (len(X) - 1)


def main() -> None:
    rng = np.random.default_rng(0)
    arm = np.repeat(["placebo", "low", "high"], 80)
    trial = pd.DataFrame({"arm": arm, "score": rng.lognormal(0.7 * (arm == "high"))})
    assert np.isclose(kruskal(pd.concat([trial] * 3)), 3 * kruskal(trial))

    trial["score"] = trial["score"].mask(rng.random(240) < 0.25)
    test = StackedMITest(device=FunctionDevice(kruskal, k=2), random_state=0).fit(trial)
    print(test.summary())
    assert test.pvalue_ < 0.05


if __name__ == "__main__":
    main()
