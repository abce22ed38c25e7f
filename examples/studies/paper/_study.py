"""What the studies share: options, seeded replication, tables and figures."""

import argparse
import warnings
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from matplotlib.figure import Figure

from sksmi.exceptions import SMIWarning

STYLES = {
    "T1": ("0.6", ":", "v"),
    "T2": ("tab:orange", "--", "^"),
    "T3": ("0.6", "-.", "x"),
    "T4": ("tab:blue", "-", "s"),
    "spectral": ("tab:green", "-.", "D"),
    "adaptive": ("black", "-", "o"),
}
"""Each test's colour, line style and marker."""


def _run(func: Callable[..., Any], seed: list[int], arguments: tuple[Any, ...]) -> Any:
    """Run one replicate, with a generator of its own."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SMIWarning)  # a p-value counts even if it has a warning
        return func(np.random.default_rng(seed), *arguments)


class Study:
    """A simulation study: its command line, its replicates and its folder of results."""

    def __init__(self, description: str | None) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="a few replicates, to see it run")
        parser.add_argument("--scale", type=float, default=1, help="multiplies the replicates")
        parser.add_argument("--out", type=Path, default=Path("results"))
        parser.add_argument("--jobs", type=int, default=-1)
        self._args = parser.parse_args()
        self.quick = self._args.quick
        self._args.out.mkdir(parents=True, exist_ok=True)

    def replicate(self, func: Callable[..., Any], count: int, *arguments: Any) -> list[Any]:
        """Return ``func(rng, *arguments)`` many times, seeded by the arguments."""
        count = 2 if self.quick else max(2, round(count * self._args.scale))
        seed = zlib.crc32(repr(arguments).encode())
        tasks = (delayed(_run)(func, [seed, i], arguments) for i in range(count))
        return Parallel(1 if self.quick else self._args.jobs)(tasks)

    def table(self, name: str, rows: Iterable[dict[str, Any]], digits: int = 1) -> pd.DataFrame:
        """Print a table, and write it as Markdown."""
        table = pd.DataFrame(rows)
        cells = table.map(
            lambda value: (
                f"{value:.{digits}f}".replace("nan", "") if isinstance(value, float) else str(value)
            )
        )
        lines = [list(table.columns), ["---"] * table.shape[1], *cells.to_numpy()]
        text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        (self._args.out / f"{name}.md").write_text(text, encoding="utf-8")
        print(f"{name}\n\n{text}", flush=True)
        return table

    def save(self, name: str, figure: Figure) -> None:
        figure.savefig(self._args.out / f"{name}.png", dpi=90)


def panels(count: int, width: float = 3.6, **options: Any) -> tuple[Figure, Any]:
    """Return a figure with ``count`` axes side by side, and the axes."""
    figure = Figure((width * count, 3.4), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False, **options)[0]


def rejections(pvalues: Any, alpha: float = 0.05) -> dict[str, Any]:
    """Return each test's rejection rate in percent, given each replicate's p-values by test."""
    table = pd.DataFrame(pvalues)
    rates = (table < alpha).mean().where(table.notna().any())
    return {"replicates": len(table), **(100 * rates)}


def draw_tests(ax: Any, table: pd.DataFrame, x: str, nominal: float | None = None) -> None:
    """Draw a line for each SMI test in the table, against the evenly spaced values of ``x``."""
    for name, (color, line, marker) in STYLES.items():
        if name in table:
            ax.plot(
                table[x].astype(str),
                table[name],
                color=color,
                ls=line,
                marker=marker,
                ms=4,
                label=name,
            )
    if nominal:
        ax.axhline(nominal, color="0.8", zorder=0)
    ax.set_xlabel(x)
