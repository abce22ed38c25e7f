"""Turn an analysis into what the imputer works on: a matrix of numbers, and what it means."""

from dataclasses import dataclass, replace

from sksmi._analysis.analysis import Analysis
from sksmi._data.kinds import holds_dates
from sksmi._impute.encode.choice import Choice, choose
from sksmi._impute.encode.codebook import Codebook, CodingRules
from sksmi._impute.encode.coding import NumberCoding
from sksmi._impute.encode.inputs import INDICATOR, PASSTHROUGH, Inputs
from sksmi._impute.encode.table import EncodedTable
from sksmi._impute.encode.time import Time, find_time
from sksmi._impute.indicators import choose_indicators, indicator_columns
from sksmi._impute.options import Options
from sksmi._limits import MAX_CELLS, check_limit
from sksmi._typing import ColumnName


@dataclass(frozen=True)
class Problem:
    """An analysis in the imputer's terms. The table has the codebook's columns, then the extras."""

    inputs: Inputs
    codebook: Codebook
    table: EncodedTable
    time: Time | None
    choice: Choice
    indicators: dict[ColumnName, ColumnName]
    """The features that get a missing indicator, each with its name."""

    @property
    def required_predictors(self) -> list[int]:
        """The columns that every model has, however wide the table is: y and the other extras."""
        book = self.codebook
        extras = list(range(len(book.codings), len(self.table.codings)))
        return [*extras, book.row[self.inputs.y_name]] if self.inputs.y_name in book.row else extras

    @property
    def baseline_columns(self) -> set[int]:
        """The columns that were recorded at one visit only, and so belong to the clusters."""
        names = self.time.baselines if self.time else ()
        return {self.codebook.row[name] for name in names}.difference(self.codebook.sources)


def encode(analysis: Analysis, options: Options) -> Problem:
    """Choose the columns that take part in the imputation, and write them as numbers."""
    indicators = choose_indicators(analysis, options)
    inputs = _choose_inputs(analysis, options, indicators)
    rules = CodingRules(inputs, options)
    book = Codebook.learn(inputs, options, rules)
    time = find_time(inputs, options)
    is_model_wanted = bool(options.balance or time or (analysis.y and analysis.y.has_missing))
    by_visit = time.name if time and time.is_wide else None
    choice = choose(inputs, book, by_visit, wanted=is_model_wanted)
    extras = inputs.extras + choice.extras
    coded_extras = [
        (extra.variable, rules.coding(position, extra))
        for position, extra in enumerate(extras, start=len(book.names))
    ]
    table = book.table(inputs.X, inputs.analysis.X, coded_extras)
    n_imputed = options.n_imputations * int(table.missing_mask.sum())
    check_limit("imputed cells", n_imputed, MAX_CELLS, "Lower n_imputations.")
    analysed = {extra.name for extra in extras if extra.is_outcome}
    analysed.update(analysis.model_columns if choice.is_needed else ())
    return Problem(inputs, book, _on_both_scales(table, analysed), time, choice, indicators)


def _choose_inputs(
    analysis: Analysis, options: Options, indicators: dict[ColumnName, ColumnName]
) -> Inputs:
    """Add the missingness indicators to X, and exclude the columns that take no part."""
    X = analysis.X
    excluded = dict.fromkeys(options.passed_through(X), PASSTHROUGH)
    excluded |= dict.fromkeys(indicators.values(), INDICATOR)
    time = options.time_in(X)
    if time is not None and holds_dates(X.column(time)):
        excluded[time] = "dates"
    return Inputs.of(
        replace(analysis, X=X.updated(indicator_columns(X, indicators))),
        excluded,
        clusters=options.clusters_in(X),
        derived=options.derived_names,
        included=options.with_chosen_method(X),
    )


def _on_both_scales(table: EncodedTable, names: set[ColumnName]) -> EncodedTable:
    """Let some numbers, if they are skewed and observed, also predict by their transformation."""
    codings = [
        coding.on_both_scales(values)
        if isinstance(coding, NumberCoding) and coding.name in names and not is_missing.all()
        else coding
        for coding, values, is_missing in zip(
            table.codings, table.matrix, table.missing_mask, strict=True
        )
    ]
    return replace(table, codings=codings)
