"""What the analysis asks of the imputer, and whether its model can be imputed under."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.estimators import read_family, specify, split_pipeline
from sksmi._analysis.response import Response, read_amounts, read_classes
from sksmi._data.kinds import Kind, kind_of
from sksmi._data.origin import Curve
from sksmi._data.variable import Variable, joint_codes
from sksmi._glm.cox import Cox
from sksmi._glm.families import LINEAR
from sksmi._glm.risk_sets import RiskSets
from sksmi._impute.demands import Curves, family_of, is_modelled_as_logistic, is_too_wide
from sksmi._impute.derived import NO_DERIVATION
from sksmi._impute.encode.codebook import Codebook
from sksmi._impute.encode.inputs import Extra, Inputs, has_class_labels
from sksmi._typing import ColumnName
from sksmi._warnings import holding_warnings

_TOO_WIDE = "It has too many coefficients to impute under. Use fewer terms, or more rows."
_NO_OUTCOME = (
    "A left side that joins or cuts columns cannot be imputed under if they have missing values. "
    "Model one column as it is, or compute the outcome beforehand and drop its parts."
)


@dataclass(frozen=True)
class Choice:
    """How far the imputation model follows the analysis model."""

    extras: list[Extra] = field(default_factory=list)
    """The curves and interactions of complete columns, which any imputation model can have."""
    curves: frozenset[Curve] = frozenset()
    """All those that this one has."""
    family: str | None = None
    model: tuple[Curves, Response] | None = None
    """The analysis model, if the imputer knows it and can use it."""
    is_needed: bool = False
    """Whether linear imputation models would bias that model."""
    fallback_reason: str = ""
    """Why it cannot be used, if it is needed."""


def choose(
    inputs: Inputs, book: Codebook | None, time: ColumnName | None = None, *, wanted: bool = False
) -> Choice:
    """Decide what the imputer takes from the analysis model.

    Without a ``book`` the imputer is not ours. The model may be ``wanted`` though not needed. Each
    visit of ``time`` has its own models, and so its own slope of every column.
    """
    y = inputs.analysis.y
    incomplete = set(inputs.X.incomplete(inputs.X.names))
    if y is None or not (incomplete or y.has_missing):
        return Choice()
    derivation = book.derivation if book else NO_DERIVATION
    curves = analysis_curves(inputs, book, derivation.across_rows)
    sources = derivation.sources
    incomplete |= {name for name in sources if sources[name] & incomplete}
    described = curves.described()
    complete = {term: curve for term, curve in described.items() if not curve & incomplete}
    by_visit = {term: c for term, c in described.items() if time in c and len(c) == 2}
    extras = [
        Extra(term, Variable.shared(curves.matrix[j], 1))
        for term in complete
        for j in curves.curved[term]
    ]
    linear = Choice(extras, frozenset((complete | by_visit).values()))
    family = family_of(inputs.analysis)
    is_drawn = y.has_missing or not incomplete.isdisjoint(curves.analysis.model_columns)
    is_needed = len(complete | by_visit) < len(described) or bool(family and is_drawn)
    if book is None or not (is_needed or (wanted and is_drawn and _has_coefficients(inputs))):
        return linear
    response = _usable_response(inputs, curves, is_needed=is_needed)
    if isinstance(response, str):
        return replace(linear, fallback_reason=response if is_needed else "")
    return Choice(extras, frozenset(described.values()), family, (curves, response), is_needed)


def analysis_curves(
    inputs: Inputs, book: Codebook | None, across_rows: Collection[ColumnName]
) -> Curves:
    """Return the terms of the analysis, built on placeholders for the missing values.

    A derived column counts as a curve of its incomplete sources, unless it is in ``across_rows``.
    """
    analysis = inputs.analysis.with_placeholders()
    vectors = {key: vector for key, vector in analysis.vectors.items() if key != "sample_weight"}
    analysis = replace(analysis, vectors=vectors)
    if book is None or not book.derivation.functions:
        return Curves(analysis)
    examples = book.derivation.examples(inputs.X, book.other_columns(inputs.analysis.X))
    sources = {
        name: names
        for name, names in book.sources_by_name.items()
        if any(inputs.X.column(source).has_missing for source in names)
    }
    return Curves(replace(analysis, X=analysis.X.updated(examples)), sources, across_rows)


def _usable_response(inputs: Inputs, curves: Curves, *, is_needed: bool) -> Response | str:
    """Return the model of y, or else say why it cannot be imputed under."""
    n_rows = len(inputs.X)
    if inputs.y_name is None:
        return _NO_OUTCOME
    if is_too_wide(len(curves.analysis.model_columns), n_rows):
        return _TOO_WIDE
    try:
        response = _read_response(curves.analysis)
        n_coefficients = len(curves.matrix) * response.likelihood.n_predictors
    except ValueError as error:
        if is_needed:
            raise
        return str(error)  # the model's own fit will raise it
    return _TOO_WIDE if is_too_wide(n_coefficients, n_rows) else response


def _read_response(analysis: Analysis) -> Response:
    """Return the model of y, whatever its penalty; or, if there is none, the plainest one."""
    y = analysis.vectors["y"]
    model = split_pipeline(analysis.estimator)[1]
    if analysis.event is not None:
        strata = joint_codes(analysis.columns_for(Role.STRATA).values(), len(analysis.X))
        sets = RiskSets(y.values, analysis.event.values, strata, efron=False)
        return Response(Cox([sets]), [analysis.event])
    with holding_warnings():  # the model itself raises them
        if is_modelled_as_logistic(y):
            return read_classes(analysis)
        if read_response := specify(model).read_response:
            return read_response(analysis)
        is_number = kind_of(y) is Kind.NUMBER or read_family(model)
        has_classes = has_class_labels(analysis) or not is_number
        return read_classes(analysis) if has_classes else read_amounts(LINEAR, analysis)


def _has_coefficients(inputs: Inputs) -> bool:
    """True if the analysis is a regression model that has a table of coefficients."""
    model = split_pipeline(inputs.analysis.estimator)[1]
    if model is None:
        return inputs.analysis.formula is not None
    return specify(model).read_response is not None
