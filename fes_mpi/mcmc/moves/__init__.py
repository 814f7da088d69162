"""Proposals. Each is a pure function of coordinates and random numbers, row by row."""
