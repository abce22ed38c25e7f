"""Data sets for examples."""

import pandas as pd

__all__ = ["load_infant_care"]

_INFANTS = [
    # clinic, care, died, survived
    ("A", "less", 3, 176),
    ("A", "more", 4, 293),
    ("B", "less", 17, 197),
    ("B", "more", 2, 23),
    (None, "less", 10, 150),
    (None, "more", 5, 90),
]


def load_infant_care() -> pd.DataFrame:
    """Return prenatal care and survival of 970 infants, 255 of them with an unknown clinic.

    The counts are those of Meng and Rubin (1992), as given by Chan (2022).

    Returns
    -------
    DataFrame
        With the categorical columns ``clinic`` ("A", "B" or missing), ``care`` ("less" or
        "more") and ``survival`` ("died" or "survived").

    References
    ----------
    .. [1] X.-L. Meng and D. B. Rubin, "Performing likelihood ratio tests with multiply-imputed
       data sets", Biometrika, 1992.

    Examples
    --------
    >>> from sksmi.datasets import load_infant_care
    >>> load_infant_care().isna().sum().to_dict()
    {'clinic': 255, 'care': 0, 'survival': 0}
    """
    rows = []
    for clinic, care, died, survived in _INFANTS:
        rows += [(clinic, care, "died")] * died + [(clinic, care, "survived")] * survived
    return pd.DataFrame(rows, columns=["clinic", "care", "survival"]).astype("category")
