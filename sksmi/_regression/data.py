"""An analysis, coded for the engine."""

from collections.abc import Iterable

from sklearn.base import clone
from sklearn.pipeline import Pipeline

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.design import Clusters
from sksmi._analysis.estimators import read_estimator
from sksmi._glm.factory import ModelFactory
from sksmi._glm.model import Model
from sksmi._glm.rows import Rows
from sksmi._limits import MAX_CANDIDATES, MAX_COEFFICIENTS
from sksmi._regression.degeneracy import Degeneracy
from sksmi._regression.design import build_design
from sksmi._regression.encoding import Terms
from sksmi._typing import ColumnName


class RegressionData:
    """What all tests and fits of one analysis have in common.

    With ``wide``, no model will have all the columns, so there may be more of them. With
    ``submodels``, a formula's terms are coded so that any of them may be left out.
    """

    def __init__(self, analysis: Analysis, *, wide: bool = False, submodels: bool = False) -> None:
        estimator, formula = analysis.estimator, analysis.formula
        self.estimator = clone(estimator) if isinstance(estimator, Pipeline) else estimator
        """With its transformers fitted."""
        specification = read_estimator(self.estimator)
        require_outcome(analysis)
        response = specification.read_response(analysis)
        self.analysis, self.likelihood = analysis, response.likelihood
        self.classes = response.classes
        intercept = specification.intercept and (formula is None or formula.intercept)
        centred = intercept or self.likelihood.has_baseline
        most = MAX_CANDIDATES if wide else MAX_COEFFICIENTS // self.likelihood.n_predictors
        self.terms = terms = Terms(
            analysis, specification.transformer, reference=centred, most=most, submodels=submodels
        )

        sources = formula.columns if formula and not specification.transformer else terms.X.names
        others = analysis.columns_for(Role.STRATA) | analysis.columns_for(Role.REPLICATES)
        if isinstance(analysis.design, Clusters) and analysis.design.of_copies:
            others[Role.CLUSTER] = analysis.design.of_copies
        self.blocks = blocks = analysis.blocks(
            [*map(terms.X.column, sources), *others.values()], share=self.likelihood.shares_rows
        )
        self.varies = blocks.varies
        self.design = build_design(terms, blocks, intercept=intercept, centred=centred, most=most)
        offset = None if analysis.offset is None else blocks.expand(analysis.offset)
        y = self.likelihood.prepare(*map(blocks.expand, response.columns))
        rows = Rows(self.design.matrix, y, blocks.weights(), offset, blocks.edges)
        self.models = ModelFactory(self.likelihood, rows, intercept=intercept)
        self.degeneracy = Degeneracy(self.design, self.likelihood, rows, centred=centred)

    def model_columns(self, terms: Iterable[ColumnName]) -> list[int]:
        return [0] * self.design.intercept + self.design.columns(terms)

    def full_model(self) -> Model:
        """Return the model with every term. It uses up the design, so it is the last."""
        return self.models.model(self.model_columns(self.design.terms), consume=True)


def require_outcome(analysis: Analysis) -> None:
    if analysis.y is None:
        raise ValueError(
            "A regression requires y to be passed, but the target y is None. Pass a vector, a "
            "list of m vectors or the name of a column of X; or give the formula a left side."
        )
    if len(analysis.X) < 2:
        raise ValueError("X has 1 sample, and a model needs more. Pass one row for each unit.")
    analysis.check_complete([])
