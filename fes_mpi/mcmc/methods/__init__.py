"""The samplers of the paper: each composes moves into an iteration, and tunes them."""
