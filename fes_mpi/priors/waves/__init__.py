"""Stationary covariances on a grid, as variances of one fixed set of waves.

Unlike `embedding`, which fits its periods to one mirror-symmetric kernel, a set of these waves
serves kernels at any angle and of lengths that differ by orders of magnitude. Each wave takes the
kernel's spectral density at its frequency, so its variance is positive and smooth in the length.

Lags are counted in cells, and frequencies in radians for each cell.
"""
