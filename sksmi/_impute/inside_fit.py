"""Impute inside ``fit``, when X is one table."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier

from sksmi._core.procedure import Procedure
from sksmi._data.sample import Sample
from sksmi._data.variable import Variable
from sksmi._impute.foreign import impute_with
from sksmi._impute.imputer import MultipleImputer, has_few_classes
from sksmi._options import check_integer, draw_seeds
from sksmi._parallel import Workers
from sksmi._typing import ColumnName, Estimator
from sksmi.exceptions import CompleteDataWarning, SMIWarning

_FOREIGN_IMPUTATIONS = 20


def needs_imputing(sample: Sample, used: Iterable[ColumnName]) -> bool:
    variables = [sample.X.variables[name] for name in used]
    return sample.m == 1 and any(v.has_missing for v in (*variables, *sample.vectors.values()))


def planned_imputations(imputer: Estimator) -> int:
    """Return the number of copies that ``imputer`` will make."""
    imputer = MultipleImputer() if imputer is None else imputer
    return imputer.n_imputations if isinstance(imputer, MultipleImputer) else _FOREIGN_IMPUTATIONS


def complete_data_warnings(sample: Sample) -> list[SMIWarning]:
    if sample.m > 1:
        return []
    return [
        CompleteDataWarning(
            "X is one data set with nothing missing, so this is the ordinary complete-data test. "
            "If it was imputed, pass all the imputed copies or the incomplete original."
        )
    ]


def impute_sample(
    sample: Sample, imputer: Estimator, estimator: Estimator, seed: int, workers: Workers
) -> tuple[Sample, Any, list[SMIWarning]]:
    """Return the completed sample, the imputer, and doubts about it.

    The outcome, the offset and the weights all bear on the analysis, so they all go into the
    imputation model.
    """
    extra: list[tuple[ColumnName, Variable, bool]] = []
    for role, vector in sample.vectors.items():
        if role == "y":
            classifier = hasattr(estimator, "__sklearn_tags__") and is_classifier(estimator)
            extra.append((role, vector, classifier or has_few_classes(vector)))
        elif np.ptp(vector.values):
            extra.append((role, vector, False))
    doubts: list[SMIWarning] = []
    if imputer is None:
        imputer = MultipleImputer(n_jobs=workers.n_jobs, verbose=workers.verbose)
    if isinstance(imputer, MultipleImputer):
        imputer = clone(imputer)
        if imputer.random_state is None:
            imputer.set_params(random_state=seed)
        X, completed = imputer._fit(sample, extra)
    else:
        columns = [(name, variable, False) for name, variable in sample.X.variables.items()]
        seeds = draw_seeds(seed, _FOREIGN_IMPUTATIONS)
        completed, found = impute_with(imputer, columns + extra, seeds, workers)
        X = sample.X.replace(
            variables=dict(zip(sample.X.variables, completed, strict=False)), m=len(seeds)
        )
        completed, doubts = completed[len(columns) :], list(found)
    vectors = {role: v.repeated(X.m) for role, v in sample.vectors.items()}
    if sample.y is not None:
        vectors["y"] = completed[0]
    return replace(sample, X=X, vectors=vectors), imputer, doubts


def prepare_sample(
    owner: Estimator, sample: Sample, used: Iterable[ColumnName], procedure: Procedure
) -> tuple[Sample, list[SMIWarning]]:
    """Impute if need be, with the settings of ``owner``, a test or a selector."""
    if not needs_imputing(sample, used):
        return sample, complete_data_warnings(sample)
    m = planned_imputations(owner.imputer)
    check_integer("n_imputations", m, 2)
    procedure.plan(m)  # refuse what cannot be done before the slow part
    workers = Workers(owner.n_jobs, owner.verbose)
    sample, _, doubts = impute_sample(
        sample, owner.imputer, owner.estimator, procedure.seed, workers
    )
    return sample, doubts
