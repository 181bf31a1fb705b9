"""Simulation studies.

``study`` lists the cells of the table, ``engine`` fills them by Monte Carlo or ``exact`` by integration, and ``result``
presents them. A *scenario* is one design with one truth. A *score* is a number that each replicate gives, such as an
estimator's error, and a *measure* is a statistic of a score over the replicates, such as the bias.
"""
