"""A likelihood that is the user's own function, as a noise model that a surrogate can serve."""
