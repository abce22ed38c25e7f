"""The stepwise selectors."""
