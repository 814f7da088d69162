"""Turning a PEST case into a config."""
