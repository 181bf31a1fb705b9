"""Quadrature of a density of one or two real variables: its integrals, and the distribution of a function of them.

An *outer* mesh covers the first variable, and at each of its nodes an *inner* mesh covers the second. A fixed *rule*
has one panel on each mesh. An adaptive rule splits panels until the question that was asked meets its tolerance.

- A ``Plane`` is the density, and a ``Section`` is the density along the inner variable at one outer value.
- A ``Strip`` is a section evaluated at its nodes, and a ``Table`` is all the strips.
- A ``Quantity`` is a function of both variables, and a ``Projection`` is its distribution.
- A ``Question`` says which means and quantiles are wanted. ``Quadrature.ask`` gives the ``Answer``.
"""
