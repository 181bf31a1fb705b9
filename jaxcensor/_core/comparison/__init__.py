"""The ratio and the difference of two independent targets, and the chance that the first is less than the second.

Each of the two is a *side*. A continuous side is an increasing link of a real *point*, whose distribution is tabulated.
A *mark* is the value of a side, or its logarithm if ``in_logs``, which keeps the digits of a value next to 0 or 1.
"""
