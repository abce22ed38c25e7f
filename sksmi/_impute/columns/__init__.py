"""Models of one column given the others. They know arrays only."""
