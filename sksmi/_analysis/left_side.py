"""Take the outcome from a formula's left side."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sksmi._analysis.analysis import OUTCOME_ROLES, Analysis
from sksmi._analysis.survival import as_survival
from sksmi._data.copies import Carried, Copies
from sksmi._data.variable import Variable
from sksmi._formula.coder import Coder, require_columns
from sksmi._formula.formula import Factor, Formula, Term

_CARRIED = Carried.Y, Carried.EVENT


def with_formula(analysis: Analysis, formula: Formula) -> Analysis:
    """Return the sample with a formula, and with the outcome that it names."""
    analysis, sources = replace(analysis, formula=formula), formula.outcome_columns
    given = [analysis.vectors[role] for role in OUTCOME_ROLES if role in analysis.vectors]
    is_plain = all(factor.is_column for factor in formula.outcome)
    if not sources or (given and is_plain and not any(map(analysis.X.has, sources))):
        return analysis
    require_columns(analysis.X, sources)
    outcome = _outcome(formula, analysis.X)
    if given and not (len(given) == len(outcome) and all(map(_agree, given, outcome))):
        raise ValueError(
            f"y differs from the formula's left side, {formula.left}. Leave out one of the two."
        )
    aside = [name for name in sources if name not in formula.columns]
    return replace(
        analysis,
        X=analysis.X.setting_aside(aside),
        vectors=analysis.vectors | dict(zip(OUTCOME_ROLES, outcome, strict=False)),
        role_columns=tuple(dict.fromkeys([*analysis.role_columns, *aside])),
    )


def carrying_outcome(built: Copies, X: Copies, formula: Formula) -> Copies:
    """Let the columns that were built from X take its outcome to a later step that gets no y."""
    if not all(map(X.has, formula.outcome_columns)):
        return built
    return built.replace(
        carried=built.carried | dict(zip(_CARRIED, _outcome(formula, X), strict=False))
    )


def with_carried_outcome(analysis: Analysis) -> Analysis:
    carried = [analysis.X.carried[name] for name in _CARRIED if name in analysis.X.carried]
    if analysis.y is not None or not carried:
        return analysis
    return replace(
        analysis, vectors=analysis.vectors | dict(zip(OUTCOME_ROLES, carried, strict=False))
    )


def _outcome(formula: Formula, X: Copies) -> Sequence[Variable]:
    outcome = [_evaluate(factor, X) for factor in formula.outcome]
    return as_survival(*outcome) if len(outcome) == 2 else outcome


def _evaluate(factor: Factor, X: Copies) -> Variable:
    if factor.is_column:
        return X.column(*factor.columns.values())
    columns = Coder(Formula("", (), {factor.name: Term((factor,))}, intercept=False), X)
    if columns.is_stateful or len(columns.names) != 1:
        raise ValueError(
            f"The left side {factor.name} must give one number for each row, from that row "
            "alone. Compute the outcome beforehand, and name its column."
        )
    [outcome] = columns.build(X).variables.values()
    return outcome


def _agree(given: Variable, named: Variable) -> bool:
    """Compare two outcomes wherever the given one is known; an imputer may have filled the rest."""
    known = ~given.is_missing(given.values) & ~named.is_missing(named.values)
    first, second = (np.asarray(v.decode(v.values[known])) for v in (given, named))
    if given.levels is None and named.levels is None:
        return bool(np.allclose(first, second, atol=0))
    return first.tolist() == second.tolist()
