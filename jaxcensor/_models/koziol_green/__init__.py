"""Exponential lifetimes censored at random by an independent exponential time."""
