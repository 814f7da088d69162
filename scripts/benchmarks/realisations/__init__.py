"""Answers from a few hundred calls, on problems with far more unknowns than that."""
