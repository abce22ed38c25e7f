"""`StackedMITest` and its helpers."""
