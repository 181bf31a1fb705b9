"""Means over the data of a test, without simulation: a sum over the failure counts of an integral over the exposure."""
