"""Columns across imputations: what they hold, and how their rows and levels are matched."""
