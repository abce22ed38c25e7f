"""Imputation: from a table with missing values to imputed data sets."""
