"""Formulas: their text, their terms, and the columns that those give."""
