"""The reference files as models, priors and data. Their values come from independent high-precision integration."""

import functools
import json
from collections import defaultdict
from pathlib import Path

import jax
import numpy as np

import jaxcensor as jc
from jaxcensor import priors, targets
from jaxcensor._models.general_priors import resolve_prior

_FAMILIES = {
    "inverse_gamma": ("InverseGammaScale", "shape scale"),
    "exponential": ("ExponentialScale", "scale"),
    "power": ("PowerScale", "exponent lower upper"),
    "hypergeometric": ("Hypergeometric", "alpha gamma delta p b m"),
    "generalized_f": ("GeneralizedF", "p q b m"),
    "compound_gamma": ("CompoundGamma", "p q b"),
    "f": ("F", "p q"),
    "beta_prime": ("BetaPrime", "p q"),
    "jeffreys": ("Jeffreys", ""),
    "conjugate": ("KoziolGreenConjugate", "a r s"),
    "gamma_beta": ("GammaBeta", "q a r s"),
    "gamma": ("GammaDirichlet", "q a"),
    "gamma_total": ("GammaDirichlet", "q a r"),
    "general": ("CauseGammas", "q a r"),
}


@functools.cache
def load(paper):
    return json.loads((Path(__file__).parent / "reference" / f"{paper}.json").read_text())


def numbers(value):
    """A reference value as floats: "inf" is infinity, and a missing value NaN."""
    return np.array(value, dtype=float)


def prior_of(entry):
    if entry["family"] == "independent_gamma":
        name, keys = ("GammaGamma", "r a s b") if "b" in entry else ("CauseGammas", "q a")
    else:
        name, keys = _FAMILIES[entry["family"]]
    return getattr(priors, name)(*(numbers(entry[key]).tolist() for key in keys.split()))


def as_generalized_f(case):
    """The case with the general form of a prior of that kind, so that the four families share their compilations."""
    prior = case["prior"]
    if prior["family"] not in ("compound_gamma", "f", "beta_prime"):
        return case
    b = prior["q"] / prior["p"] if prior["family"] == "f" else prior.get("b", 1.0)
    return case | {"prior": prior | {"family": "generalized_f", "b": b, "m": 1.0}}


def model_of(paper, case):
    if paper == "competing_risks":
        return jc.CompetingRisks(len(case["data"]["failures"] if "data" in case else case["prior"]["q"]))
    return getattr(jc, {"exponential": "Exponential", "rayleigh": "Rayleigh", "koziol_green": "KoziolGreen"}[paper])()


def target_of(name, t=None):
    return targets.Reliability(t) if name == "reliability" else name.replace("cause_odds", "odds_against_cause")


def stack(records):
    """Records of one family as one batch, in JAX's default precision."""
    return jax.tree.map(lambda *leaves: np.array(leaves, jax.dtypes.canonicalize_dtype(float)), *records)


def batches(paper, section):
    """The cases of a section, in groups that can run as one batch."""
    groups = defaultdict(list)
    for case in load(paper)[section]:
        causes = np.shape(case.get("data", {}).get("failures"))
        groups["-".join([paper, case["prior"]["family"], *map(str, causes)])].append(case)
    return dict(groups)


def posterior_of(paper, cases):
    model, stats = model_of(paper, cases[0]), stack([jc.Stats(**case["data"]) for case in cases])
    # Resolved, Jeffreys' prior shares its compilations with the family that it belongs to.
    return jc.posterior(model, stack([resolve_prior(model, prior_of(case["prior"])) for case in cases]), stats)


def column(cases, *path):
    """One entry of every case as an array, NaN where a case lacks it. A comparison must leave those out itself."""

    def entry(value):
        for key in path:
            value = value.get(key) if isinstance(value, dict) else None
        return numbers(value)

    return np.stack(np.broadcast_arrays(*map(entry, cases)))
