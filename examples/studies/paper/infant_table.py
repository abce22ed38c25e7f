"""The odds of missing information in the infant table, as m grows."""

import numpy as np
from _study import Study, panels

from sksmi import StackedMITest
from sksmi.datasets import load_infant_care
from sksmi.devices import Independence

CODES = np.column_stack([column.cat.codes for _, column in load_infant_care().items()])


def estimates(rng: np.random.Generator, m: int) -> list[float]:
    """Impute the clinic from the Dirichlet posterior, under Jeffreys' prior."""
    clinic, cell = CODES[:, 0], 2 * CODES[:, 1] + CODES[:, 2]
    in_a, in_b = (np.bincount(cell[clinic == code]) + 0.5 for code in (0, 1))
    chance = rng.beta(in_b, in_a, (m, 4))[:, cell[clinic < 0]]
    copies = np.tile(CODES, (m, 1, 1))
    copies[:, clinic < 0, 0] = rng.random(chance.shape) < chance
    test = StackedMITest(device=Independence(1, 2, given=0), random_state=rng).fit(copies)
    return [*test.r_, test.pvalue_, test.eomi_test(n_draws=499).pvalue]


def main() -> None:
    study, names = Study(__doc__), ["r1", "r2", "p-value", "p-value for equal odds"]
    ms = 5 * 2 ** np.arange(4 if study.quick else 10)
    quartiles = np.array(
        [
            np.quantile(study.replicate(estimates, 128, int(m)), [0.25, 0.5, 0.75], axis=0)
            for m in ms
        ]
    )
    study.table(
        "infant_table",
        (
            {"m": m, **dict(zip(names, q[1], strict=True))}
            for m, q in zip(ms, quartiles, strict=True)
        ),
        2,
    )
    figure, (left, right) = panels(2)
    for ax, j, style in ((left, 0, "k-"), (left, 1, "k--"), (right, 3, "k-")):
        ax.fill_between(
            ms, quartiles[:, 0, j], quartiles[:, 2, j], color="0.5", alpha=0.3, linewidth=0
        )
        ax.plot(ms, quartiles[:, 1, j], style, label=names[j])
    left.set(xscale="log", xlabel="m", ylabel="odds: median and quartiles")
    right.set(xscale="log", xlabel="m", ylabel=names[3])
    left.legend()
    study.save("infant_table", figure)


if __name__ == "__main__":
    main()
