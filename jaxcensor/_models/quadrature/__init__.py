"""The posterior of one or two parameters by quadrature, for any model and prior with no closed form."""
