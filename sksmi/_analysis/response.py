"""Read y as a model needs it, and refuse values that the model cannot have."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import pandas as pd

from sksmi._analysis.analysis import Analysis
from sksmi._data.kinds import warn_of_labels
from sksmi._data.validation import find_invalid_values
from sksmi._data.variable import Variable
from sksmi._glm.families import Binomial, Multinomial, Tweedie
from sksmi._glm.likelihood import Likelihood
from sksmi._limits import MAX_CLASSES
from sksmi._options import listing
from sksmi._typing import Array


@dataclass(frozen=True)
class Response:
    """The outcome in the form that a likelihood takes."""

    likelihood: Likelihood
    columns: list[Variable]
    """What the likelihood prepares: y as numbers or as codes, and anything else that it needs."""
    classes: list[Hashable] = field(default_factory=list)


def plain_outcome(analysis: Analysis) -> Variable:
    """Return y, and refuse a survival outcome."""
    if analysis.event is not None:
        raise ValueError(
            "y is a survival outcome, and this model would ignore the censoring. Use "
            "sksmi.models.CoxRegression()."
        )
    return analysis.vectors["y"]


def read_amounts(family: Tweedie, analysis: Analysis) -> Response:
    """Read y as numbers within the support of a Tweedie family."""
    y = plain_outcome(analysis).numeric(f"y of a {family.name} model")
    if family.power >= 2:
        _require_in_range(y, family, "positive", lambda values: values <= 0)
    elif family.power >= 1:
        _require_in_range(y, family, "non-negative", lambda values: values < 0)
    return Response(family, [y])


def _require_in_range(
    y: Variable, family: Tweedie, rule: str, is_outside: Callable[[Array], Array]
) -> None:
    if offence := find_invalid_values(y, is_outside):
        where, count, example = offence
        raise ValueError(
            f"y must be {rule} for a {family.name} model. {where} has {count} value(s) out of "
            f"range, such as {example:g}. Correct them, impute y by a method that respects its "
            "range, or choose another family."
        )


def read_classes(analysis: Analysis) -> Response:
    """Read y as the classes of a logistic or multinomial model."""
    y, classes = class_codes(_in_sorted_order(plain_outcome(analysis)), "a logistic model")
    likelihood = Binomial() if len(classes) == 2 else Multinomial(len(classes))
    return Response(likelihood, [y], classes)


def _in_sorted_order(y: Variable) -> Variable:
    """Order the classes as scikit-learn's classifiers do, whatever the order of a category."""
    if y.levels is None or y.levels.is_monotonic_increasing:
        return y
    try:
        levels = y.levels.sort_values()
    except TypeError:  # numbers beside text
        return y
    codes = levels.get_indexer(y.levels)
    return Variable(codes[y.values], y.rows, codes[y.draws], levels, pd.CategoricalDtype(levels))


def class_codes(y: Variable, model: str) -> tuple[Variable, list[Hashable]]:
    """Return y as codes, and the classes for which they stand."""
    if y.levels is None and (offence := find_invalid_values(y, lambda values: values % 1 != 0)):
        where, _, example = offence
        raise ValueError(
            f"Unknown label type: y must hold class labels for {model}. {where} has "
            f"continuous values such as {example:g}. Impute y as a category, or use a regressor."
        )
    coded = y.categorical()
    assert coded.levels is not None
    classes = coded.levels.tolist()
    if not 2 <= len(classes) <= MAX_CLASSES:
        raise ValueError(
            f"y has {len(classes)} class(es) ({listing(classes)}), but {model} needs "
            f"2 to {MAX_CLASSES}. Check y, or use a regressor."
        )
    warn_of_labels(y, "y")
    return coded, classes
