"""Choose between the linear chain and the analysis model."""

from dataclasses import dataclass, field, replace

from sksmi._analysis.response import Response
from sksmi._data.copies import Carried
from sksmi._data.origin import Curve
from sksmi._data.variable import Variable
from sksmi._impute.demands import Curves, family_of, is_too_wide
from sksmi._impute.derived import Derivation, examples
from sksmi._impute.plan import Extra, Plan
from sksmi._impute.under_model.target import read_response

_TOO_WIDE = "It has too many coefficients to impute under. Use fewer terms, or more rows."
_NO_OUTCOME = (
    "A left side of several columns cannot be imputed under if one of them has holes. Model one "
    "column, and put the others on the right."
)
_OWN_ESTIMATOR = "The imputer's estimator takes the place of the model. Leave estimator= out."


@dataclass(frozen=True)
class Choice:
    extras: list[Extra] = field(default_factory=list)
    """The curves and interactions of complete columns, which any imputation model can have."""
    curves: frozenset[Curve] = frozenset()
    """Those that this one has."""
    family: str | None = None
    model: tuple[Curves, Response] | None = None
    """None for the linear chain."""
    excuse: str = ""


def choose(plan: Plan, derivation: Derivation | None, *, may_use_model: bool) -> Choice:
    analysis, X = plan.analysis, plan.X
    holes = {name for name, variable in X.variables.items() if variable.has_missing}
    if analysis.y is None or not (holes or analysis.y.has_missing):
        return Choice()
    filled, sources = analysis.with_stand_ins(), {}
    if derivation is not None:
        filled = replace(filled, X=filled.X.updated(examples(derivation.functions, X)))
        sources = {name: own for name, own in derivation.sources.items() if own & holes}
    filled = replace(
        filled, vectors={k: v for k, v in filled.vectors.items() if k != "sample_weight"}
    )
    curves, family = Curves(filled, sources), family_of(analysis)
    described = curves.described()
    complete = {term: own for term, own in described.items() if not own & holes}
    extras = [
        Extra(term, Variable.shared(curves.matrix[j], 1))
        for term in complete
        for j in curves.curved[term]
    ]
    linear = Choice(extras, frozenset(complete.values()))
    drawn = (holes | set(sources)).intersection(filled.model_columns)
    if not (len(complete) < len(described) or (family and (drawn or analysis.y.has_missing))):
        return linear
    if not may_use_model:
        return replace(linear, excuse=_OWN_ESTIMATOR)
    if all(extra.name is not Carried.Y for extra in plan.extras):
        return replace(linear, excuse=_NO_OUTCOME)
    response, n = read_response(filled), len(X)
    if is_too_wide(len(filled.model_columns), n) or is_too_wide(
        len(curves.matrix) * response.likelihood.n_predictors, n
    ):
        return replace(linear, excuse=_TOO_WIDE)
    return Choice(extras, frozenset(described.values()), family, (curves, response))
