"""Time sksmi against the alternatives, on the same data and in the same run.

    python examples/benchmarks/run.py [--quick] [--census PATH] [--only SECTION ...]

It needs statsmodels. The R columns need Rscript with mice, mitml, mitools, survey, survival
and smcfcs, and are blank without. Times are medians of whole fits, validation included.
Peak memory is what NumPy and Python allocate beyond the input, as tracemalloc reports it.
"""

import argparse
import os
import warnings

import numpy as np
import rivals
from of_effects import effects
from of_imputation import imputation, serving, under_a_model, wide_imputation
from of_selection import selection, wide
from of_tests import cox, grid, replicates, scale, small, tests, variants
from threadpoolctl import threadpool_info
from timing import Settings

SECTIONS = (
    tests,
    variants,
    small,
    cox,
    replicates,
    scale,
    grid,
    selection,
    wide,
    effects,
    imputation,
    under_a_model,
    wide_imputation,
    serving,
)


def main() -> None:
    sections = {f.__name__: f for f in SECTIONS}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="tiny data, to see that it runs")
    parser.add_argument("--census", help="the file that examples/studies/census.py takes")
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--rival-repeats", type=int, default=3, help="runs of (a) and of R")
    args = parser.parse_args()
    settings = Settings(args.quick, args.census, 1 if args.quick else args.rival_repeats)
    warnings.filterwarnings("ignore", ".*The mean (of the T statistics|odds)")
    warnings.filterwarnings("ignore", ".*Early stopping criterion")  # of the stock imputer
    blas = next(pool for pool in threadpool_info() if pool["user_api"] == "blas")
    print(f"{os.cpu_count()} cores; NumPy {np.__version__} on {blas['internal_api']}", end=" ")
    print(f"({blas.get('architecture')} kernels); R's BLAS: {rivals.r_blas() or 'R not found'}")
    for name in args.only:
        print(f"\n## {name}\n")
        for i, row in enumerate(sections[name](settings)):
            print(
                f"| {' | '.join(row)} |" + (f"\n{'|---' * len(row)}|" if i == 0 else ""), flush=True
            )


if __name__ == "__main__":
    main()
