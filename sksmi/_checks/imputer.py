"""Warnings about the table that `MultipleImputer` is given, before anything is drawn."""

from collections.abc import Collection, Iterator

import numpy as np

from sksmi._analysis.analysis import Analysis
from sksmi._checks.derived import check_derived, check_statistics_of_all_rows
from sksmi._checks.relations import check_relations
from sksmi._checks.tables import check_left_out_columns
from sksmi._checks.visits import check_visits
from sksmi._data.kinds import Kind, is_usable, kind_of
from sksmi._data.variable import Variable
from sksmi._glm.rank import independent_columns
from sksmi._impute.demands import can_bias
from sksmi._impute.encode.coding import LabelCoding
from sksmi._impute.encode.inputs import (
    IDENTIFIER,
    INFINITE,
    REPEATS_Y,
    UNREADABLE,
    Inputs,
    is_cut_from,
    is_y_drawn_by_parts,
    looks_like_identifier,
    share_missing,
)
from sksmi._impute.encode.problem import Problem
from sksmi._impute.options import Options
from sksmi._impute.plan.analysis_model import AnalysisModel
from sksmi._impute.plan.plan import Plan
from sksmi._options import listing
from sksmi._typing import ColumnName
from sksmi.exceptions import ImputationWarning, SMIWarning

_NEARLY_EMPTY = 0.9
"""Where more of a column is missing, missing often means "none"."""
_NEARLY_CONSTANT = 0.02
"""A column nearly belongs to the clusters if at most this share of its repeats differ in them."""


def check_problem(problem: Problem, options: Options) -> Iterator[SMIWarning]:
    """Yield the warnings about the columns of an encoded analysis."""
    inputs = problem.inputs
    X = inputs.analysis.X
    unusable = (
        name for why in (IDENTIFIER, INFINITE, UNREADABLE) for name in inputs.left_out_as(why)
    )
    auxiliaries = set(unusable).difference(inputs.analysis.model_columns)
    yield from check_left_out_columns({n: v for n, v in X.variables.items() if n in auxiliaries})
    derivation = problem.codebook.derivation
    if derivation.functions:
        yield from check_derived(derivation, inputs.X, problem.codebook.other_columns(X))
        yield from check_statistics_of_all_rows(problem)
    declared = {*options.derived_names, *options.with_chosen_method(X)}
    messages = [
        *_features_that_hold_no_data(inputs, declared),
        *_outcome_that_is_cut(inputs),
        *_unused_bounds(inputs, options),
        *_nearly_cluster_level(problem),
    ]
    yield from map(ImputationWarning, messages)
    yield from check_visits(problem, options)


def check_plan(problem: Problem, plan: Plan) -> Iterator[SMIWarning]:
    """Yield the warnings about what the planned models cannot know."""
    yield from check_relations(problem, plan)
    model = plan.analysis_model
    if model is not None and model.y_is_incomplete:
        messages = list(_levels_without_y(plan, model)) or list(_terms_without_y(plan, model))
        yield from map(ImputationWarning, messages)


def _features_that_hold_no_data(inputs: Inputs, declared: Collection[ColumnName]) -> Iterator[str]:
    """Name the model's own identifiers and nearly empty columns, which are not left out unasked."""
    analysis = inputs.analysis
    names = set(analysis.model_columns).difference(declared)
    features = {n: v for n, v in inputs.X.variables.items() if n in names and is_usable(v)}
    if identifiers := [name for name, v in features.items() if _is_identifier(v, analysis)]:
        yield (
            f"Column {listing(identifiers)} looks like an identifier, and yet it is used to "
            "impute. If it is no data, drop it or list it in MultipleImputer(passthrough=...)."
        )
    if empty := [name for name, v in features.items() if share_missing(v) > _NEARLY_EMPTY]:
        yield (
            f"Column {listing(empty)} is missing in over {_NEARLY_EMPTY:.0%} of the rows. If "
            "missing means 'none' there, fill it with that, since imputing would invent values."
        )


def _is_identifier(variable: Variable, analysis: Analysis) -> bool:
    """A serial number that a formula names is a trend, and an incomplete one identifies nothing."""
    is_named = analysis.formula is not None and not analysis.formula.has_dot
    is_measurement = kind_of(variable) is Kind.NUMBER and (is_named or variable.has_missing)
    return not is_measurement and looks_like_identifier(variable)


def _outcome_that_is_cut(inputs: Inputs) -> Iterator[str]:
    analysis = inputs.analysis
    y = analysis.y
    if y is None or inputs.computed_y or is_y_drawn_by_parts(analysis):
        return
    matters = can_bias(y.is_missing(y.values).sum(), len(y.values))
    for name in inputs.left_out_as(REPEATS_Y):
        if matters and is_cut_from(y, analysis.X.column(name)):
            yield (
                f"y is cut from {name!r}, but its missing values are drawn without that column, "
                f"which knows more. Write the cut on the formula's left side, as in I({name} > 0), "
                "or declare it with MultipleImputer(derived=...)."
            )


def _unused_bounds(inputs: Inputs, options: Options) -> Iterator[str]:
    X = inputs.analysis.X
    for name in options.limits(X).keys() & set(inputs.sources_of_y):
        if not inputs.y_is_a_column and X.column(name).has_missing:
            yield (
                f"The bounds of {name!r} are not used, since it is the formula's left side that is "
                "drawn. Compute that column beforehand, and give its bounds."
            )


def _nearly_cluster_level(problem: Problem) -> Iterator[str]:
    """Name the incomplete columns that would belong to the clusters, but for a few values."""
    table = problem.table
    for level in problem.inputs.levels:
        clustering = level.clustering
        for j in np.flatnonzero(table.missing_mask[: len(problem.codebook.codings)].any(axis=1)):
            observed = np.flatnonzero(~table.missing_mask[j])
            values = table.matrix[j, observed]
            pairs, counts = np.unique(
                [clustering.codes[observed], values], axis=1, return_counts=True
            )
            commonest = np.zeros(len(clustering.sizes), dtype=int)
            np.maximum.at(commonest, pairs[0].astype(int), counts)
            n_clusters = np.count_nonzero(commonest)
            n_strays = len(observed) - commonest.sum()
            shares = np.unique(values, return_counts=True)[1] / max(len(values), 1)
            changes_by_chance = (len(observed) - n_clusters) * (1 - shares @ shares)
            if 0 < n_strays <= _NEARLY_CONSTANT * changes_by_chance:
                yield (
                    f"Column {table.codings[j].name!r} is constant within each "
                    f"{[*level.columns][-1]!r} but for {n_strays} value(s), so it is drawn row by "
                    "row, which can bias its effect. If it belongs to the clusters, correct those "
                    "values or set them to NaN."
                )


def _levels_without_y(plan: Plan, model: AnalysisModel) -> Iterator[str]:
    table = plan.table
    has_y = ~table.missing_mask[model.y_column]
    for j in sorted(model.covariates.difference(plan.layout.derived)):
        coding = table.codings[j]
        lacking = np.setdiff1d(np.arange(coding.n_levels), table.matrix[j, has_y])
        if isinstance(coding, LabelCoding) and len(lacking):
            yield (
                f"y is never observed where {coding.name!r} is {listing(coding.levels[lacking])}, "
                "so nothing informs its imputed values there, or the level's coefficient. Merge it "
                "with another, or drop its rows."
            )


def _terms_without_y(plan: Plan, model: AnalysisModel) -> Iterator[str]:
    """Name the terms, such as a cell of an interaction, on which no observed y bears."""
    design = np.nan_to_num(model.design)
    with_y = design[:, ~plan.table.missing_mask[model.y_column]]
    lost = set(independent_columns(design.T)[0]) - set(independent_columns(with_y.T)[0])
    if lost:
        yield (
            f"y is never observed in the rows that would inform "
            f"{listing([model.names[i] for i in sorted(lost)])}, so those estimates come from the "
            "imputation model alone. Drop the rows or the terms."
        )
