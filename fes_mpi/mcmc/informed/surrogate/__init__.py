"""A differentiable model of the solver: how it is fitted, and the exact move that it gives."""
