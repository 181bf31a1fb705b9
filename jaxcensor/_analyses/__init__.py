"""Analyses written against the chain from statistics to marginals, and the runners around them."""
