"""What weighs the candidates for a missing value: the outcome, auxiliary variables, balance."""
