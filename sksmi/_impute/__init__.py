"""Imputation: from data with holes to completed copies."""
