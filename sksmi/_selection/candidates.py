"""What a search tests: each group's columns, with their curves and indicators, and products."""

from collections.abc import Container, Iterable
from dataclasses import replace
from itertools import combinations

import numpy as np
from sklearn import preprocessing
from sklearn.base import clone

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.estimators import split_pipeline
from sksmi._data.imputed_data import ImputedData, indicator_name
from sksmi._data.missing_indicators import missing_indicator, missing_mask_of
from sksmi._data.variable import Variable
from sksmi._formula.aliases import quoted
from sksmi._formula.formula import Factor, Formula, Term
from sksmi._limits import MAX_MULTIPLIED, MAX_PRODUCT_CELLS, check_limit
from sksmi._regression.data import RegressionData
from sksmi._regression.groups import Constraints, Groups, Products
from sksmi._regression.pipelines import fit_on_stack, trace_columns, transform_imputations
from sksmi._selection import curves
from sksmi._typing import ColumnName, Estimator

_SCALERS = (
    preprocessing.StandardScaler,
    preprocessing.RobustScaler,
    preprocessing.MinMaxScaler,
    preprocessing.MaxAbsScaler,
)
_FEW_MISSING = 10
"""Fewer missing values often share one outcome by chance, so their indicator has no estimate."""
_FEWER_PRODUCTS = (
    "Select among the columns without nonlinear first, or write the curves and products that you "
    "want in a formula."
)
_MIXED = (
    "The estimator's pipeline changes the columns, so its terms cannot be selected from "
    "X. Put the transformers before the selector: make_pipeline(MultipleImputer(), "
    "StackedTransformer(transformer), StepwiseSMISelector(model))."
)


class Candidates:
    """A completed analysis, coded for a search.

    ``terms`` has each group's terms in ``data``. The ``marked`` columns get an indicator.
    """

    def __init__(
        self,
        analysis: Analysis,
        constraints: Constraints,
        *,
        nonlinear: bool,
        marked: list[ColumnName],
        wide: bool,
    ) -> None:
        marks = {indicator_label(analysis.X, name): analysis.X.column(name) for name in marked}
        known = set(analysis.formula.names if analysis.formula else analysis.X.names)
        groups: Groups = {
            group: [] if group in constraints.products else [c for c in columns if c in known]
            for group, columns in constraints.groups.items()
        }
        if marked or nonlinear:
            analysis.check_complete(analysis.model_columns)
            analysis = _after_its_steps(analysis)
        analysis = _with_indicators(analysis, groups, marked, marks)
        if nonlinear:
            analysis = _with_curves(analysis, groups, constraints)
        self.data = RegressionData(analysis, wide=wide, submodels=True)
        if (terms := self.data.terms.of_inputs) is None:
            raise ValueError(_MIXED)
        useless = {name for name, column in marks.items() if self._is_chance(name, column)}
        self.terms = {
            group: [terms[name] for name in columns if name not in useless]
            for group, columns in groups.items()
        }

    def _is_chance(self, mark: ColumnName, column: Variable) -> bool:
        """Return True if an indicator separates y just because it marks so few rows."""
        missing_mask = missing_mask_of(column)
        totals = np.bincount(missing_mask, self.data.analysis.counts, minlength=2)
        is_rare = totals.min() < _FEW_MISSING
        return is_rare and bool(self.data.degeneracy.separating_columns([mark]))


def label(X: ImputedData, name: ColumnName) -> str:
    """Name a column as scikit-learn would."""
    return str(name) if X.is_named else f"x{name}"


def indicator_label(X: ImputedData, name: ColumnName) -> str:
    return indicator_name(label(X, name))


def term_sources(terms: list[ColumnName], formula: Formula | None) -> list[ColumnName]:
    """Return the columns of X behind some terms."""
    if formula is None:
        return terms
    return [name for term in terms for name in formula.terms[term].columns]


def without_scalers(estimator: Estimator) -> Estimator:
    """Leave out steps that only scale. They change no test, and could not take labels."""
    steps, model = split_pipeline(estimator)
    only_scales = steps is not None and all(type(step) in _SCALERS for _, step in steps.steps)
    return model if only_scales and getattr(model, "fit_intercept", True) else estimator


def list_products(X: ImputedData, taken: Iterable[ColumnName]) -> Products:
    """Name the product of each pair of columns, unlike any column or ``taken`` name."""
    names = [name for name, variable in X.variables.items() if curves.can_multiply(variable)]
    what = "numeric or two-valued columns to multiply in pairs, for nonlinear=True"
    check_limit(what, len(names), MAX_MULTIPLIED, _FEWER_PRODUCTS)
    products: Products = {}
    used = {*X.names, *taken}
    for pair in combinations(names, 2):
        name = unused_name(":".join(label(X, factor) for factor in pair), used)
        products[name] = pair
        used.add(name)
    return products


def check_products(analysis: Analysis, products: Products, m: int) -> None:
    """Refuse products that would exhaust memory, once the analysis has m imputations."""
    if not products:
        return
    varies = np.any([missing_mask_of(v) for v in analysis.X.variables.values()], axis=0)
    rows = len(varies) + (m - 1) * int(varies.sum())
    what = f"cells for the {len(products):,} products of nonlinear=True"
    fix = f"Use fewer imputations. Or {_FEWER_PRODUCTS[0].lower()}{_FEWER_PRODUCTS[1:]}"
    check_limit(what, len(products) * rows, MAX_PRODUCT_CELLS, fix)


def with_terms(formula: Formula, columns: Iterable[str]) -> Formula:
    """Append plain columns to a formula."""
    terms = {
        n: Term((Factor(repr(n), n, quoted(n), {repr(n): n}, is_column=True),)) for n in columns
    }
    return replace(formula, terms={**formula.terms, **terms})


def unused_name(name: str, taken: Container[ColumnName]) -> str:
    """Append primes to a name until it is not ``taken``."""
    while name in taken:
        name += "'"
    return name


def _after_its_steps(analysis: Analysis) -> Analysis:
    """Apply the estimator's transformers now, since they do not expect any more columns."""
    steps, model = split_pipeline(analysis.estimator)
    if steps is None or analysis.formula is not None:
        return analysis
    steps = fit_on_stack(clone(steps), analysis)
    made = transform_imputations(steps, analysis.X, named=True)
    if (traced := trace_columns(steps, analysis.X, made)) is None:
        raise ValueError(_MIXED)
    columns = {name: made.column(output) for name, output in traced.items()}
    return replace(analysis, X=analysis.X.replace(variables=columns), estimator=model)


def _with_indicators(
    analysis: Analysis, groups: Groups, marked: list[ColumnName], marks: dict[str, Variable]
) -> Analysis:
    """Add each indicator to the first of the ``groups`` that uses its column."""
    formula = analysis.formula
    owners: dict[ColumnName, ColumnName] = {}
    for group, terms in groups.items():
        for name in term_sources(terms, formula):
            owners.setdefault(name, group)
    for name, mark in zip(marked, marks, strict=True):
        if name in owners:
            groups[owners[name]].append(mark)
    X = analysis.X.updated({mark: missing_indicator(column) for mark, column in marks.items()})
    return replace(analysis, X=X, formula=formula and with_terms(formula, marks))


def _with_curves(analysis: Analysis, groups: Groups, constraints: Constraints) -> Analysis:
    """Add to the ``groups`` the rest of each column's spline, and the products."""
    X = analysis.X
    products = constraints.products
    columns = dict(X.variables)
    taken = {*X.names, *products}
    for members in groups.values():
        for name in list(members):
            for bend in curves.bends(X.column(name), analysis):
                key = unused_name(f"curve({label(X, name)})", taken)
                columns[key] = bend
                members.append(key)
                taken.add(key)
    factors = {name for pair in products.values() for name in pair}.intersection(X.variables)
    centred = {name: curves.centred(X.column(name), analysis) for name in factors}
    for group, (first, second) in products.items():
        if first in centred and second in centred:
            columns[group] = curves.product(centred[first], centred[second])
            groups[group].append(group)
    return replace(analysis, X=X.replace(variables=columns))
