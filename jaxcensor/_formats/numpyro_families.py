"""The NumPyro distributions that text and saved priors can hold, with their arguments."""

SYMMETRIC = dict.fromkeys(("Normal", "Cauchy", "Laplace", "Logistic"), ("loc", "scale")) | {
    "StudentT": ("df", "loc", "scale")
}
NUMPYRO: dict[str, tuple[str, ...]] = {
    **SYMMETRIC,
    **dict.fromkeys(("Uniform", "LogUniform"), ("low", "high")),
    **dict.fromkeys(("Gamma", "InverseGamma"), ("concentration", "rate")),
    **dict.fromkeys(("HalfNormal", "HalfCauchy"), ("scale",)),
    "LogNormal": ("loc", "scale"),
    "Exponential": ("rate",),
    "Beta": ("concentration1", "concentration0"),
    "Weibull": ("scale", "concentration"),
    "Pareto": ("scale", "alpha"),
}


def arguments_of(value: object) -> tuple[str, ...]:
    """The names of the arguments of a value that is one of these distributions; for any other value, none."""
    return NUMPYRO.get(type(value).__name__, ()) if type(value).__module__.startswith("numpyro.") else ()
