"""Imputing under the analysis model, where a linear model of each column does not serve."""
