"""What the analysis asks of the imputer, and whether its model can be imputed under."""

from dataclasses import dataclass, field, replace

from sksmi._analysis.estimators import specify, split_pipeline
from sksmi._analysis.response import Response
from sksmi._data.copies import Copies
from sksmi._data.origin import Curve
from sksmi._data.variable import Variable
from sksmi._impute.demands import Curves, can_bias, family_of, is_too_wide
from sksmi._impute.plan.codebook import Codebook
from sksmi._impute.plan.inputs import Extra, Inputs
from sksmi._impute.plan.target import read_response
from sksmi._options import listing
from sksmi._typing import ColumnName
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning

_TOO_WIDE = "It has too many coefficients to impute under. Use fewer terms, or more rows."
_NO_OUTCOME = (
    "A left side that joins or cuts columns cannot be imputed under if they have holes. Model one "
    "column as it is, or compute the outcome beforehand and drop its parts."
)


@dataclass(frozen=True)
class Choice:
    extras: list[Extra] = field(default_factory=list)
    """The curves and interactions of complete columns, which any imputation model can have."""
    curves: frozenset[Curve] = frozenset()
    """Those that this one has."""
    family: str | None = None
    model: tuple[Curves, Response] | None = None
    """The analysis model, if the imputer knows it and can use it."""
    is_needed: bool = False
    """Whether the linear chain would bias that model."""
    excuse: str = ""


def choose(
    inputs: Inputs, book: Codebook | None, time: ColumnName | None = None, *, wanted: bool = False
) -> Choice:
    """Without a ``book`` the imputer is not ours. The model may be ``wanted`` though not needed.

    Each visit of ``time`` has its own models, and so its own slope of every column.
    """
    analysis, X = inputs.analysis, inputs.X
    holes = {name for name, variable in X.variables.items() if variable.has_missing}
    if analysis.y is None or not (holes or analysis.y.has_missing):
        return Choice()
    filled, sources = analysis.with_stand_ins(), {}
    across: frozenset[ColumnName] = frozenset()
    if book is not None and (derivation := book.derivation) is not None:
        filled = replace(
            filled, X=filled.X.updated(derivation.examples(X, book.beside(analysis.X)))
        )
        sources = {name: own for name, own in derivation.sources.items() if own & holes}
        across = derivation.across_rows.intersection(sources)
    filled = replace(
        filled, vectors={k: v for k, v in filled.vectors.items() if k != "sample_weight"}
    )
    curves, family = Curves(filled, sources, across), family_of(analysis)
    if book and book.derivation and (pooled := across & book.derivation.by_statistic):
        emit(_doubts_about_statistics(curves, Curves(filled, sources, across - pooled), X))
    described = curves.described()
    complete = {term: own for term, own in described.items() if not own & (holes | across)}
    extras = [
        Extra(term, Variable.shared(curves.matrix[j], 1))
        for term in complete
        for j in curves.curved[term]
    ]
    served = {t: own for t, own in described.items() if time in own and len(own) == 2} | complete
    linear = Choice(extras, frozenset(served.values()))
    drawn = (holes | set(sources)).intersection(filled.model_columns) or analysis.y.has_missing
    is_needed = len(served) < len(described) or bool(family and drawn)
    if book is None or not (is_needed or (wanted and drawn and _has_a_table(inputs))):
        return linear
    if inputs.y_name is None:
        return replace(linear, excuse=_NO_OUTCOME * is_needed)
    if is_too_wide(len(filled.model_columns), len(X)):
        return replace(linear, excuse=_TOO_WIDE * is_needed)
    try:
        response, width = read_response(filled), len(curves.matrix)
    except ValueError:
        if is_needed:
            raise
        return linear  # the model's own fit will name the fault
    if is_too_wide(width * response.likelihood.n_predictors, len(X)):
        return replace(linear, excuse=_TOO_WIDE * is_needed)
    return Choice(extras, frozenset(described.values()), family, (curves, response), is_needed)


def _doubts_about_statistics(kept: Curves, every: Curves, X: Copies) -> list[ImputationWarning]:
    """Name the curves that are lost because a derived column needs a statistic of all rows."""
    holes = {n: v.is_missing(v.values).sum() for n, v in X.variables.items()}
    lost = [
        term
        for term, sources in every.described().items()
        if term not in kept.curved and any(can_bias(holes.get(n, 0), len(X)) for n in sources)
    ]
    message = (
        f"The function for {listing(lost)} uses a statistic of all rows, such as a mean or a "
        "median. So it cannot be imputed under the model, and its effect is biased towards zero. "
        "Write that statistic as a number."
    )
    return [ImputationWarning(message)] if lost else []


def _has_a_table(inputs: Inputs) -> bool:
    model = split_pipeline(inputs.analysis.estimator)[1]
    return inputs.analysis.formula is not None if model is None else specify(model) is not None
