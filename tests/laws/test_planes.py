"""On every plane, each target and its crossing agree with the model's own value at the parameters of a point."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
import pytest

from jaxcensor import parametric, priors, targets
from jaxcensor._models.general_priors import resolve_prior
from jaxcensor._models.model import target_of
from jaxcensor._models.quadrature.joint import plane_of
from jaxcensor._numerics.batching import as_type
from tests.assertions import assert_close

GAMMA, BOX = priors.Gamma(3.0, 1.0), dist.Uniform(2.5, 6.0)
PLANES = {
    "weibull default": None,
    "weibull rate": {"shape": BOX, "rate": GAMMA},
    "weibull b10": {"shape": GAMMA, "b10": BOX},
    "lognormal default": None,
    "lognormal function": lambda p: -p["sigma"],
    "lognormal mu": {"sigma": BOX, "mu": dist.Normal(0.0, 1.0)},
    "lognormal shape": {"shape": BOX, "mean_life": GAMMA},
    "loglogistic mean_life": {"shape": BOX, "mean_life": GAMMA},
    "gamma rate": {"shape": GAMMA, "rate": BOX},
    "gompertz rate": {"shape": GAMMA, "rate": GAMMA},
    "lomax b50": {"shape": BOX, "b50": GAMMA},
    "burr b10": {"shape": BOX, "b10": GAMMA},
}


@pytest.mark.exhaustive_except("lognormal default", "lognormal shape", "weibull rate")
@pytest.mark.parametrize("name", PLANES)
def test_quantities_are_the_targets(name):
    model = getattr(parametric, name.split()[0])
    named = [target_of(model, each) for each in (*model.named_targets, "b10")]
    prior, records = as_type((resolve_prior(model, PLANES[name]), model.summarize([1.0, 2.0, 3.0], [1, 1, 0])), float)

    @jax.jit
    def pairs(v, x):
        plane, found = plane_of(model, prior, records), []
        place = plane.section(v).place
        for target in (*named, *(kind(1.5) for kind in (targets.Reliability, targets.Incidence, targets.Hazard))):
            quantity, link = plane.quantity_of(target, None)
            along, point = (None, v) if quantity.is_outer else (quantity.along(place), x)
            y = quantity.at(along, point)
            found += [(link.value(y), target.value_at(model, plane.params(place, x)))]
            found += [((quantity.crossing(along, y) or [point])[0], point)]
        return jnp.array(found)

    assert_close(*pairs(1.1, 0.4).T, 1e-9)
