"""Posteriors by Markov chains, for any model and prior."""
