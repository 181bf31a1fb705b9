"""The posterior of one or two parameters by quadrature, for any model and prior with no closed form.

A *plane* is the unnormalised posterior in two real variables, an outer and an inner one; with one parameter it is a
line. A *section* is the plane along the inner variable at one value of the outer, and its *place* is the few numbers
that identify it. A *rule* chooses the nodes, and a *table* holds the log-density at them. ``_numerics.plane`` does the
integration; this package builds the plane of each kind of model.
"""
