"""A transformer for imputed copies."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object
from sklearn.utils.validation import check_is_fitted

from sksmi._analysis.reader import read_analysis
from sksmi._data.copies import Copies
from sksmi._impute.demands import bends
from sksmi._regression.pipelines import fit_on_stack, transform_copies
from sksmi._sklearn import CopiesBypassMixin, read_features, record_features
from sksmi._typing import Data, Estimator, Vector

_PROBE_ROWS = 1000


class _TableTransformer(TransformerMixin, BaseEstimator):
    """Transforms one table."""

    transformer_: Estimator

    def transform(self, X: Data) -> Any:
        data = read_features(self, X)
        out = self.transformer_.transform(data.table(0))
        return out.toarray() if sparse.issparse(out) else out

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """Return the names of the transformer's output columns."""
        check_is_fitted(self)
        return self.transformer_.get_feature_names_out(input_features)


class StackedTransformer(CopiesBypassMixin, _TableTransformer):
    """Fit a transformer once, on all the copies stacked, and transform each copy alike.

    A column then means the same in every copy, as a test or a pooled estimate requires.
    Copies of frames come back as frames, with the transformer's output names. Sparse output
    is made dense.

    Parameters
    ----------
    transformer : transformer

    Attributes
    ----------
    transformer_ : transformer
        The fitted clone.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.preprocessing import PolynomialFeatures
    >>> from sksmi import StackedTransformer
    >>> copies = np.random.default_rng(0).normal(size=(5, 100, 2))
    >>> StackedTransformer(PolynomialFeatures(include_bias=False)).fit_transform(copies).shape
    (100, 5)
    """

    def __init__(self, transformer: Estimator) -> None:
        self.transformer = transformer

    def fit(self, X: Data, y: Vector = None, *, sample_weight: Vector = None) -> Self:
        """Fit the transformer on the stack of all copies, with the weights if it takes any."""
        analysis = read_analysis(X, y, sample_weight, all_rows=True)
        transformer = clone(self.transformer)
        X, origin = analysis.X, analysis.X.origin
        if X.variables:  # a selector may have chosen nothing
            fit_on_stack(transformer, analysis, weighs=sample_weight is not None)
        self.transformer_, self._bends = transformer, False
        if X.variables and origin is not None and origin.sources and X.m > 1:
            first = X.take(np.arange(min(len(X), _PROBE_ROWS)))
            self._bends = bends(first, transform_copies(self.transformer_, first, named=False))
        record_features(self, analysis.X, analysis.role_columns)
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        """Unless told otherwise, request ``sample_weight`` if the transformer does."""
        request = super().get_metadata_routing()
        if request.fit.requests["sample_weight"] is None:
            wanted = get_routing_for_object(self.transformer).consumes("fit", ["sample_weight"])
            request.fit.add_request(param="sample_weight", alias=bool(wanted))
        return request

    def _transform_copies(self, X: Copies) -> Copies:
        def step(copies: Copies) -> Copies:
            data = read_features(self, copies)
            if not data.variables:
                return data
            made = transform_copies(self.transformer_, data, named=data.is_named)
            return (
                made.replace(origin=replace(made.origin, is_bent=True))
                if self._bends and made.origin
                else made
            )

        return X.then(step, renames=True)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = get_tags(self.transformer).input_tags.allow_nan
        return tags
