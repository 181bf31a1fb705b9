"""Simulation sweeps.

``study`` lists the cells and ``result`` is their table. Between them ``engine`` fills the cells by Monte Carlo, or
``exact`` by integration.
"""
