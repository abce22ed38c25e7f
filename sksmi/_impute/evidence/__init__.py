"""What weighs the candidates for a hole: the outcome, the helpers and the balance."""
