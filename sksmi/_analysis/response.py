"""Read y as a model needs it, and refuse values that the model cannot have."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from sksmi._analysis.analysis import Analysis
from sksmi._data.checks import first_offence
from sksmi._data.kinds import warn_of_labels
from sksmi._data.variable import Variable
from sksmi._glm.families import Binomial, Multinomial, Tweedie
from sksmi._glm.likelihood import Likelihood
from sksmi._limits import MAX_CLASSES
from sksmi._options import listing


@dataclass(frozen=True)
class Response:
    likelihood: Likelihood
    columns: list[Variable]
    """What the likelihood prepares: y as numbers or as codes, and anything else that it needs."""
    classes: list[Hashable] = field(default_factory=list)


def plain_outcome(analysis: Analysis) -> Variable:
    if analysis.event is not None:
        raise ValueError(
            "y is a survival outcome, and this model would ignore the censoring. Use "
            "sksmi.models.CoxRegression()."
        )
    return analysis.vectors["y"]


def read_amounts(family: Tweedie, analysis: Analysis) -> Response:
    y = plain_outcome(analysis).numeric(f"y of a {family.name} model")
    if family.power >= 1:
        rule, is_bad = (
            ("positive", np.less_equal) if family.power >= 2 else ("non-negative", np.less)
        )
        if offence := first_offence(y, lambda values: is_bad(values, 0)):
            raise ValueError(
                f"y must be {rule} for a {family.name} model. {offence[0]} has {offence[1]} "
                f"value(s) out of range, such as {offence[2]:g}. Correct them, impute y by a "
                "method that respects its range, or choose another family."
            )
    return Response(family, [y])


def read_classes(analysis: Analysis) -> Response:
    y, classes = class_codes(_in_sorted_order(plain_outcome(analysis)), "a logistic model")
    return Response(Binomial() if len(classes) == 2 else Multinomial(len(classes)), [y], classes)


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
    if y.levels is None and (offence := first_offence(y, lambda values: values % 1 != 0)):
        raise ValueError(
            f"Unknown label type: y must hold class labels for {model}. {offence[0]} has "
            f"continuous values such as {offence[2]:g}. Impute y as a category, or use a regressor."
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
