"""Empirical Bayes: the prior, or the Bayes rule itself, learnt from a fleet of units."""
