"""Several independent exponential causes of failure, of which the first is seen."""
