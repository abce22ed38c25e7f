"""`Imputations`, and the ways in which copies are laid out in lists and files."""
