"""Priors, a solver and noise, joined into a log-likelihood of standard normal coordinates."""
