"""The degrees of freedom that a fit would have on complete data."""

import numpy as np

from sksmi.inference._outside.reading import Fit, attribute, is_vector


def read_complete_df(fits: list[Fit]) -> float:
    if any(map(is_vector, fits)):
        raise ValueError(
            "complete_df='auto' reads fitted results, and vectors of estimates have no degrees of "
            "freedom. Pass a number, or None for a large sample."
        )
    return min(_of_fit(fit.results if hasattr(fit, "margeff_cov") else fit) for fit in fits)


def _of_fit(fit: Fit) -> float:
    """Return the clusters less one, or else the residual degrees of freedom, or else infinity."""
    for df in (attribute(fit, "df_resid_inference"), _clusters(fit) - 1, _residual_df(fit)):
        if df is not None and df > 0:
            return float(df)
    return np.inf


def _residual_df(fit: Fit) -> float | None:
    rows = attribute(fit, "event_observed")  # lifelines
    return attribute(fit, "df_resid") if rows is None else len(rows) - len(fit.params_)


def _clusters(fit: Fit) -> int:
    """Count the groups of a mixed model or GEE, or the clusters of a Cox or an IV model."""
    if (labels := attribute(fit, "model.group_labels")) is not None:
        return len(labels)
    ids = attribute(fit, "model.groups")
    if ids is None:
        ids = (attribute(fit, "cov_config") or {}).get("clusters")
    if ids is None:
        return 0
    return min(len(set(way)) for way in np.reshape(np.asarray(ids), (len(ids), -1)).T)
