"""Columns and their imputed copies: what they hold, and how rows and levels are matched."""
