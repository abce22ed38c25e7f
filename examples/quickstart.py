"""Is prenatal care independent of infant survival, given the clinic?

The clinic is unknown for 255 of 970 infants. It is imputed from the Dirichlet posterior of
the 2 × 2 × 2 table, and the imputed copies give one p-value.
"""

import numpy as np
import pandas as pd

from sksmi import StackedMITest
from sksmi.datasets import load_infant_care
from sksmi.devices import Independence


def impute(infants: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Draw each cell's shares of the clinics, under Jeffreys' prior, then its unknown clinics."""
    copy = infants.copy()
    for _, clinics in infants.groupby(["care", "survival"], observed=True)["clinic"]:
        counts, unknown = clinics.value_counts(sort=False), clinics.index[clinics.isna()]
        copy.loc[unknown, "clinic"] = rng.choice(
            counts.index, len(unknown), p=rng.dirichlet(counts + 0.5)
        )
    return copy


def main() -> None:
    infants, rng = load_infant_care(), np.random.default_rng(0)
    copies = [impute(infants, rng) for _ in range(50)]
    device = Independence("care", "survival", given="clinic")
    test = StackedMITest(device=device, method="adaptive").fit(copies)
    print(test.summary())


if __name__ == "__main__":
    main()
