"""The informed method: moves that warm-up learns from the solver's answers."""
