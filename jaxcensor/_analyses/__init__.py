"""Analyses, written against the chain from data to a posterior and its marginals."""
