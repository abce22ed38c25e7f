"""`Imputations`, and the ways in which imputations are laid out in lists and files."""
