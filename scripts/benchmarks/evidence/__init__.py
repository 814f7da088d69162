"""The benchmark of the evidence."""
