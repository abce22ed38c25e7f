"""What a formula's interactions and curves mean for the imputation model, which is linear."""

import numpy as np

from sksmi._data.coding import ColumnCoder
from sksmi._data.kinds import Kind, is_usable, kind_of
from sksmi._data.variable import Variable
from sksmi._formula.coder import Coder
from sksmi._impute.derived import Functions, examples
from sksmi._impute.plan import Extra, Plan
from sksmi._options import listing
from sksmi._typing import Array, ColumnName
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning

_ROUNDING = 1e-7


def nonlinear_terms(plan: Plan, derived: Functions, *, warn: bool) -> list[Extra]:
    """Return those of complete columns as predictors, and warn of the others."""
    if (formula := plan.analysis.formula) is None or plan.analysis.y is None:
        return []
    incomplete = {name for name, variable in plan.X.variables.items() if variable.has_missing}
    incomplete.update(derived if incomplete else ())
    filled = plan.analysis.with_stand_ins().X.updated(examples(derived, plan.X))
    columns = Coder(formula, filled)
    built, extras, lacking = columns.build(filled).variables, [], []
    for name, term in formula.terms.items():
        if len(term.factors) == 1 and (term.factors[0].is_column or term.factors[0].is_category):
            continue
        main = [np.ones(len(filled))]
        for source in term.columns:
            main += _coded(source, filled.column(source), source in formula.categorical)
        curved = [label for label in columns.labels[name] if _is_new(built[label].values, main)]
        if not incomplete.intersection(term.columns):
            extras += [Extra(label, built[label]) for label in curved]
        elif curved:
            lacking.append(name)
    message = (
        f"The formula has interactions or curves in incomplete columns ({listing(lacking)}), but "
        "the imputation model lacks them, so their effects shrink towards zero. Impute within "
        "each group or with a flexible MultipleImputer(estimator=...), and pass the copies."
    )
    emit([ImputationWarning(message)] if lacking and warn else [])
    return extras


def _coded(name: ColumnName, variable: Variable, is_category: bool) -> list[Array]:
    """Return a column as an imputation model has it."""
    if not is_usable(variable):
        return []
    is_number = not is_category and kind_of(variable) in (Kind.NUMBER, Kind.BOOLEAN)
    coder = ColumnCoder(name, None if is_number else variable.used_levels, reference=True)
    return [column.values - column.values.mean() for column in coder.code(variable)]


def _is_new(values: Array, columns: list[Array]) -> bool:
    basis = np.transpose([column / (np.linalg.norm(column) or 1) for column in columns])
    residual = values - basis @ np.linalg.lstsq(basis, values, rcond=None)[0]
    return bool(np.ptp(values) and residual.std() > _ROUNDING * values.std())
