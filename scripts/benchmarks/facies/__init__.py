"""Rock types from flow data, where the solver jumps as a cell changes type."""
