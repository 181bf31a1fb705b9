"""Lifetime laws with no sufficient statistic: a user's own, and the three that are shipped."""
