"""A mixture of Gaussians from local linear fits: its density, its moves, and how it is fitted."""
