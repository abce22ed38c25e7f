"""What a fitted imputer does with rows that it was not fitted on."""
