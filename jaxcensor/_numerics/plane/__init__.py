"""Quadrature of a density of one or two real variables: its sums, and the law of a function of them.

An outer mesh is laid along the first variable, and at each of its nodes an inner mesh along the second. A fixed rule
has one panel on each mesh. An adaptive one splits panels until the question that was asked has its digits.
"""
