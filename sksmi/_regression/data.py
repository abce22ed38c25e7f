"""An analysis, coded for the engine."""

from collections.abc import Iterable

from sklearn.base import clone
from sklearn.pipeline import Pipeline

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.design import Clusters
from sksmi._analysis.estimators import read_estimator
from sksmi._data.variable import Variable
from sksmi._glm.factory import ModelFactory
from sksmi._glm.model import Model
from sksmi._glm.rows import Rows
from sksmi._limits import MAX_CANDIDATES, MAX_COEFFICIENTS
from sksmi._regression.design import Degeneracy, build_design
from sksmi._regression.encoding import EncodedTerms
from sksmi._sklearn import require_y
from sksmi._typing import ColumnName


class RegressionData:
    """The design matrix and the outcome, which all tests and fits of one analysis share.

    Parameters
    ----------
    analysis : Analysis
    wide : bool, default=False
        No model will have all the columns, so there may be more of them.
    submodels : bool, default=False
        Code a formula's terms so that any of them may be left out.

    Attributes
    ----------
    estimator : estimator
        The analysis's estimator. A pipeline is a clone, with its transformers fitted.
    varies : bool
        Whether anything that the model reads differs between the imputations.
    models : ModelFactory
        Makes the model of any subset of the design's columns.
    """

    def __init__(self, analysis: Analysis, *, wide: bool = False, submodels: bool = False) -> None:
        self.analysis = analysis
        self.estimator = analysis.estimator
        if isinstance(self.estimator, Pipeline):
            self.estimator = clone(self.estimator)
        specification = read_estimator(self.estimator)
        require_outcome(analysis)
        assert specification.read_response is not None  # or it would have been refused
        response = specification.read_response(analysis)
        self.likelihood = response.likelihood
        self.classes = response.classes

        intercept = specification.intercept and analysis.formula_or_empty.intercept
        # A Cox model has no intercept, but its baseline hazard absorbs a constant as well.
        centred = intercept or self.likelihood.has_baseline
        most = MAX_CANDIDATES if wide else MAX_COEFFICIENTS // self.likelihood.n_predictors
        self.terms = EncodedTerms(
            analysis, specification.transformer, reference=centred, most=most, submodels=submodels
        )
        self.blocks = analysis.blocks(self._source_columns(), share=self.likelihood.shares_rows)
        self.varies = self.blocks.varies
        self.design = build_design(
            self.terms, self.blocks, intercept=intercept, centred=centred, most=most
        )

        offset = None if analysis.offset is None else self.blocks.expand(analysis.offset)
        y = self.likelihood.prepare(*map(self.blocks.expand, response.columns))
        rows = Rows(self.design.matrix, y, self.blocks.weights(), offset, self.blocks.edges)
        self.models = ModelFactory(self.likelihood, rows, intercept=intercept)
        self.degeneracy = Degeneracy(self.design, self.likelihood, rows, centred=centred)

    def _source_columns(self) -> list[Variable]:
        """Return the columns in which a row must not vary, if the imputations are to share it."""
        analysis = self.analysis
        names = self.terms.X.names
        if analysis.formula is not None and self.terms.encoding.steps is None:
            names = analysis.formula.columns
        columns = [self.terms.X.column(name) for name in names]
        columns += analysis.columns_for(Role.STRATA).values()
        columns += analysis.columns_for(Role.REPLICATES).values()
        if isinstance(analysis.design, Clusters) and analysis.design.by_imputation:
            columns.append(analysis.design.by_imputation)
        return columns

    def model_columns(self, terms: Iterable[ColumnName]) -> list[int]:
        """Return the design columns of the model with these terms, and with any intercept."""
        n_intercepts = int(self.design.intercept)
        return [*range(n_intercepts), *self.design.columns(terms)]

    def full_model(self) -> Model:
        """Return the model with every term. It overwrites the design matrix, so it comes last."""
        return self.models.model(self.model_columns(self.design.terms), consume=True)


def require_outcome(analysis: Analysis) -> None:
    """Refuse an analysis without a complete y, or with a single row."""
    advice = (
        "Pass a vector, a list of m vectors or the name of a column of X; or give the formula a "
        "left side."
    )
    require_y(analysis.y, "A regression", advice)
    if len(analysis.X) < 2:
        raise ValueError("X has 1 sample, and a model needs more. Pass one row for each unit.")
    analysis.check_complete([])
