"""Lifetime laws with no sufficient statistic: a user's own, and those that are shipped."""
