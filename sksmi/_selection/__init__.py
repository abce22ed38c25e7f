"""`StepwiseSMISelector` and its helpers."""
