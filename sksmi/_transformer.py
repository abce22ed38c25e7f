"""A transformer that treats all the imputations of a table alike."""

from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object
from sklearn.utils.validation import check_is_fitted

from sksmi._analysis.reader import read_analysis
from sksmi._data.imputed_data import ImputedData
from sksmi._impute.demands import bends
from sksmi._regression.pipelines import dense, fit_transformer, transform_imputations
from sksmi._sklearn import ImputationsBypassMixin, read_features, record_features
from sksmi._typing import Array, Data, Estimator, Table, Vector

_PROBE_ROWS = 1000
"""The number of rows on which the transformer is tried, to see whether it is linear."""


class _TableTransformer(TransformerMixin, BaseEstimator):
    """The part of `StackedTransformer` that handles one table, and that ``set_output`` wraps."""

    transformer_: Estimator

    def transform(self, X: Data) -> Table:
        return dense(self.transformer_.transform(read_features(self, X).table(0)))

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Return the names of the output columns.

        Parameters
        ----------
        input_features : array-like of str, default=None
            The names of the input columns. By default, those seen in `fit`.

        Returns
        -------
        ndarray of str
            The names that the fitted transformer gives to its output.
        """
        check_is_fitted(self)
        return self.transformer_.get_feature_names_out(input_features)


class StackedTransformer(ImputationsBypassMixin, _TableTransformer):
    """Fit a transformer once, on all the imputations stacked, and transform each alike.

    A column then means the same in every imputation, as a test or a pooled estimate requires.
    Imputations of a data frame come back as data frames, with the transformer's output names.
    Sparse output is made dense.

    Parameters
    ----------
    transformer : transformer instance
        Any scikit-learn transformer that keeps every row.

    Attributes
    ----------
    transformer_ : transformer instance
        The fitted clone.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of those features, if they are all strings.

    See Also
    --------
    PooledEstimator : Fits an estimator, or a whole pipeline, on each imputation separately.
    Imputations.map : Applies a function to each imputation.

    Notes
    -----
    A test whose estimator is a pipeline fits its transformers in the same way.

    A threshold on counts, such as ``OneHotEncoder(min_frequency=10)``, sees each row once for every
    imputation, so give it as a share. A transformer that learns from y, such as ``TargetEncoder``,
    loses its cross-fitting: put it in a pipeline inside `PooledEstimator` instead.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.preprocessing import PolynomialFeatures
    >>> from sksmi import StackedTransformer
    >>> imputations = np.random.default_rng(0).normal(size=(5, 100, 2))
    >>> transformer = StackedTransformer(PolynomialFeatures(include_bias=False))
    >>> transformer.fit_transform(imputations).shape
    (100, 5)
    """

    def __init__(self, transformer: Estimator) -> None:
        self.transformer = transformer

    def fit(self, X: Data, y: Vector = None, *, sample_weight: Vector = None) -> Self:
        """Fit the transformer on all the imputations, one below the other.

        Parameters
        ----------
        X : Imputations, or {array-like, dataframe} of shape (n_samples, n_features)
            The imputations, which may also be a list of tables or a 3-D array; or one table.
        y : array-like of shape (n_samples,) or column name, default=None
            The outcome, which is passed on. A transformer that learns from it draws a warning.
        sample_weight : array-like of shape (n_samples,) or column name, default=None
            The weight of each row, which is passed on if the transformer takes any. If it does
            not, whole weights repeat the rows, and others are ignored.

        Returns
        -------
        StackedTransformer
            The fitted transformer.
        """
        analysis = read_analysis(X, y, sample_weight, all_rows=True)
        rows = analysis.X
        self.transformer_ = clone(self.transformer)
        self._is_nonlinear = False
        if rows.variables:  # a selector may have chosen nothing
            try:
                fit_transformer(self.transformer_, analysis, pass_weights=sample_weight is not None)
            except (TypeError, ValueError) as error:
                # The signature of a pipeline's fit does not show whether it takes weights.
                if isinstance(error, UnsetMetadataPassedError) or "sample_weight" not in str(error):
                    raise
                self.transformer_ = clone(self.transformer)
                fit_transformer(self.transformer_, read_analysis(X, y, sample_weight))
            if rows.origin is not None and rows.origin.sources and rows.m > 1:
                probe = rows.take(np.arange(min(len(rows), _PROBE_ROWS)))
                output = transform_imputations(self.transformer_, probe, named=False)
                self._is_nonlinear = bends(probe, output)
        record_features(self, rows, analysis.role_columns)
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        """Return the metadata that this transformer requests.

        By default it requests ``sample_weight`` if the wrapped transformer does.

        Returns
        -------
        MetadataRequest
            The requests of each method.
        """
        request = super().get_metadata_routing()
        if request.fit.requests["sample_weight"] is None:
            consumed = get_routing_for_object(self.transformer).consumes("fit", ["sample_weight"])
            request.fit.add_request(param="sample_weight", alias=bool(consumed))
        return request

    def _transform_imputations(self, X: ImputedData) -> ImputedData:
        return X.then(self._transform_each, renames=True)

    def _transform_each(self, X: ImputedData) -> ImputedData:
        """Transform each imputation, and record in their origin if that is not linear."""
        X = read_features(self, X)
        if not X.variables:
            return X
        output = transform_imputations(self.transformer_, X, named=X.is_named)
        if self._is_nonlinear and output.origin is not None:
            return output.replace(origin=replace(output.origin, is_bent=True))
        return output

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = get_tags(self.transformer).input_tags.allow_nan
        return tags
