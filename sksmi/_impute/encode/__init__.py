"""From an analysis to a matrix of numbers: which columns take part, and how each is coded."""
