"""Type aliases shared by all layers."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

Stacks: TypeAlias = NDArray[Any]
"""Shape (n_stacks, m): how many times each stack holds each imputation."""

Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None
