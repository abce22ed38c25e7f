"""Which rows form a cluster, when a design names several cluster columns."""

from collections.abc import Iterable

import numpy as np

from sksmi._data.variable import Variable, joint_codes
from sksmi._options import listing
from sksmi._typing import Array, ColumnName
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning


def first_stage(
    units: dict[ColumnName, Variable], strata: dict[ColumnName, Variable], n: int
) -> Array:
    """Number each row's cluster. Labels count within strata.

    If all the columns are nested in one, that is the first stage. Otherwise ids restart or columns
    cross, which look alike, and the columns before the first nested one make one label.
    """

    def codes(names: Iterable[ColumnName]) -> Array:
        return joint_codes([*strata.values(), *(units[name] for name in names)], n)

    def is_nested(inner: list[ColumnName], outer: list[ColumnName]) -> bool:
        return bool(codes([*inner, *outer]).max() == codes(inner).max())

    names = [name for name in units if not is_nested([], [name])]  # the rest repeat the strata
    if len(names) < 2:
        return codes(names)
    for name in names:
        if all(is_nested([other], [name]) for other in names):
            return codes([name])
    nested = (i for i in range(1, len(names)) if is_nested([names[i]], names[:i]))
    label = names[: next(nested, len(names))]
    of_row = codes(label)
    if len(label) > 1 and np.bincount(of_row).max() == 1:
        raise ValueError(
            f"The cluster columns {listing(label)} cross, or their ids restart, and together they "
            "make each row its own cluster. There are no two-way errors. Name the one column "
            f"within which rows are most alike, or the first stage, such as cluster={names[0]!r}; "
            "for crossed columns such as firm and year, make the other a term of the model. If "
            "the rows are independent, leave cluster out."
        )
    reading = f"each combination of {listing(label)}" if len(label) > 1 else f"each {label[0]!r}"
    message = (
        f"The cluster columns {listing(names)} are not nested, and ids that restart cannot be told "
        f"from columns that cross. Here {reading} is one cluster. If that is right, say so with "
        "one column of unique ids, or pass a region within which ids restart as strata=. "
        "Otherwise the standard errors may be too small: of stages name only the first, as in "
        f"cluster={names[0]!r}; of crossed columns name one, and make the other a term."
    )
    emit([SMIWarning(message)])
    return of_row
