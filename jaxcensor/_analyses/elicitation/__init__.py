"""Fitting a family of priors to stated beliefs."""
