"""The odds of missing information in the infant table, as m grows."""

import numpy as np
from _study import Study, panels

from sksmi import StackedMITest
from sksmi.datasets import load_infant_care
from sksmi.devices import Independence

CODES = np.column_stack([column.cat.codes for _, column in load_infant_care().items()])


def estimates(rng: np.random.Generator, m: int) -> list[float]:
    """Return the two odds, the p-value and the p-value for equal odds, from m imputations.

    The clinic is imputed from the Dirichlet posterior, under Jeffreys' prior.
    """
    clinic = CODES[:, 0]
    cell = 2 * CODES[:, 1] + CODES[:, 2]
    in_a, in_b = (np.bincount(cell[clinic == code]) + 0.5 for code in (0, 1))
    probability_of_b = rng.beta(in_b, in_a, (m, 4))[:, cell[clinic < 0]]
    imputations = np.tile(CODES, (m, 1, 1))
    imputations[:, clinic < 0, 0] = rng.random(probability_of_b.shape) < probability_of_b
    test = StackedMITest(device=Independence(1, 2, given=0), random_state=rng).fit(imputations)
    return [*test.r_, test.pvalue_, test.eomi_test(n_draws=499).pvalue]


def main() -> None:
    """Tabulate the medians over repeated imputations, and plot them with their quartiles."""
    study = Study(__doc__)
    names = ["r1", "r2", "p-value", "p-value for equal odds"]
    m_values = 5 * 2 ** np.arange(4 if study.quick else 10)
    quartiles = np.array(
        [
            np.quantile(study.replicate(estimates, 128, int(m)), [0.25, 0.5, 0.75], axis=0)
            for m in m_values
        ]
    )
    study.table(
        "infant_table",
        (
            {"m": m, **dict(zip(names, q[1], strict=True))}
            for m, q in zip(m_values, quartiles, strict=True)
        ),
        2,
    )
    figure, (left, right) = panels(2)
    for ax, j, style in ((left, 0, "k-"), (left, 1, "k--"), (right, 3, "k-")):
        ax.fill_between(
            m_values, quartiles[:, 0, j], quartiles[:, 2, j], color="0.5", alpha=0.3, linewidth=0
        )
        ax.plot(m_values, quartiles[:, 1, j], style, label=names[j])
    left.set(xscale="log", xlabel="m", ylabel="odds: median and quartiles")
    right.set(xscale="log", xlabel="m", ylabel=names[3])
    left.legend()
    study.save("infant_table", figure)


if __name__ == "__main__":
    main()
