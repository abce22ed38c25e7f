"""`StackedMITest` and the text of its summary."""
