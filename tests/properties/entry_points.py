"""Every way to analyse a table with missing values, each reduced to a comparable answer.

All of them ask about the effect of the column ``arm``.
"""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.stats import norm
from sklearn.base import BaseEstimator, clone

from sksmi import (
    MultipleImputer,
    PooledEstimator,
    StackedMITest,
    StepwiseFDRSelector,
    StepwiseSMISelector,
    inference,
)
from sksmi.devices import Wald
from sksmi.exceptions import EmptySelectionWarning, SMIWarning


@dataclass
class Question:
    """An analysis, in the terms that all entry points share."""

    table: pd.DataFrame
    model: BaseEstimator
    formula: str
    imputer: MultipleImputer
    described: list
    """The columns that `describe` is asked for."""
    shifted: str
    """An incomplete column for `sensitivity`."""
    cov: object = "model"
    fit_params: dict = field(default_factory=dict)

    def pooled(self):
        return PooledEstimator(self.model, formula=self.formula, cov=self.cov, imputer=self.imputer)

    def test(self):
        device = Wald("arm", cov=self.cov)
        return StackedMITest(
            self.model, device, method="adaptive", formula=self.formula, imputer=self.imputer
        )

    def selector(self):
        return StepwiseSMISelector(
            self.model,
            Wald(cov=self.cov),
            method="adaptive",
            formula=self.formula,
            imputer=self.imputer,
        )


@dataclass
class Answer:
    """Numbers, and the standard error against which a change in each is judged."""

    values: object
    std_errors: object = 1.0

    @classmethod
    def of_table(cls, table, column="estimate"):
        table = table.sort_index()
        return cls(table[column].to_numpy(), table["std_error"].to_numpy())

    @classmethod
    def of_pvalue(cls, pvalue):
        """Return the absolute z statistic that has this two-sided p-value."""
        return cls(norm.isf(np.asarray(pvalue) / 2))

    def distance(self, other):
        """Return the largest difference from another answer, in standard errors."""
        return np.max(np.abs(np.subtract(self.values, other.values)) / self.std_errors)


def summary(question):
    fitted = question.pooled().fit(question.table, **question.fit_params)
    return Answer.of_table(fitted.summary().filter(like="arm", axis=0))


def imputer_as_a_step(question):
    imputer = clone(question.imputer).set_params(model=question.model, formula=question.formula)
    imputer.set_params(cluster=getattr(question.cov, "cluster", None))
    imputations = imputer.fit_transform(question.table)
    fitted = question.pooled().set_params(imputer=None).fit(imputations, **question.fit_params)
    return Answer.of_table(fitted.summary().filter(like="arm", axis=0))


def effects(question):
    table = inference.effects(
        question.pooled(),
        question.table,
        column="arm",
        contrast="difference",
        **question.fit_params,
    )
    return Answer.of_table(table.loc[[1]])


def sensitivity(question):
    table = inference.sensitivity(
        question.pooled(),
        question.table,
        column=question.shifted,
        shifts=[0],
        **question.fit_params,
    )
    return Answer.of_table(table.loc[0].filter(like="arm", axis=0))


def pooled_score(question):
    score = inference.pooled_score(
        question.pooled(), question.table, n_resamples=10, random_state=0, **question.fit_params
    )
    return Answer(score["estimate"], score["std_error"])


def describe(question):
    table = inference.describe(
        question.table, columns=question.described, random_state=0, **question.fit_params
    )
    return Answer.of_table(table, "mean")


def stacked_test(question):
    return Answer.of_pvalue(question.test().fit(question.table, **question.fit_params).pvalue_)


def term_tests(question):
    test = question.test().set_params(device__terms=None)
    table = inference.term_tests(test, question.table, **question.fit_params)
    return Answer.of_pvalue(table.loc["arm", "pvalue"])


def compare_tests(question):
    table = inference.compare_tests(question.test(), question.table, **question.fit_params)
    return Answer.of_pvalue(table["pvalue"].median())


def confidence_interval(question):
    low, high = inference.confidence_interval(
        question.test(), question.table, **question.fit_params
    )
    return Answer((low + high) / 2, (high - low) / 4)


def selector(question):
    history = question.selector().fit(question.table, **question.fit_params).history_
    return Answer.of_pvalue(history.loc[history["group"] == "arm", "pvalue"].iloc[0])


def fdr_selector(question):
    """Select among all the columns. It takes no formula, so it has no auxiliary variables."""
    selector = StepwiseFDRSelector(question.model, imputer=question.imputer)
    history = selector.fit(question.table.drop(columns="y"), question.table["y"]).history_
    return Answer.of_pvalue(history.loc[history["group"] == "arm", "pvalue"].iloc[0])


def selection_stability(question):
    """Return the share of the resamples that select the most stable group."""
    stability = inference.selection_stability(
        question.selector(), question.table, n_resamples=2, random_state=0, **question.fit_params
    )
    return Answer(stability.frequencies.max(), 0.5)


def selection_pvalues(question):
    """Return the share of the splits that select the most stable group."""
    table = inference.selection_pvalues(
        question.selector(), question.table, n_splits=2, random_state=0, **question.fit_params
    )
    return Answer(table["frequency"].max(), 0.5)


ENTRY_POINTS = [
    summary,
    effects,
    sensitivity,
    pooled_score,
    describe,
    stacked_test,
    term_tests,
    compare_tests,
    confidence_interval,
    selector,
    selection_stability,
    selection_pvalues,
]


def with_warnings(function, *arguments):
    """Return a function's result, and the messages of sksmi's warnings. Others are errors."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SMIWarning)
        warnings.simplefilter("ignore", EmptySelectionWarning)
        result = function(*arguments)
    return result, sorted(str(warning.message) for warning in caught)
