"""From a user's dictionary of families to a problem, and from its fit to a dictionary of priors."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxcensor._analyses.elicitation.beliefs import Belief, Worth, naming_belief
from jaxcensor._analyses.elicitation.dictionary_problem import DictionaryProblem
from jaxcensor._analyses.elicitation.families import Families, Held, NumPyroFamily, family_of
from jaxcensor._analyses.elicitation.keys import Keys
from jaxcensor._core.targets import Lifetime
from jaxcensor._models.general_priors import refuse_atoms, resolve_prior
from jaxcensor._models.model import Model
from jaxcensor._models.one_rate.standard_priors import Gamma
from jaxcensor._models.prior import Prior
from jaxcensor._models.reparameterization import Reparameterization


def dictionary_problem(
    model: Model, family: Any, beliefs: Sequence[Belief], fixed: Mapping[str, Any] | None
) -> DictionaryProblem:
    """The problem of a model that is no rate model, or a ``ValueError``."""
    if not isinstance(family, Mapping):
        example = ", ".join(f"{name!r}: ..." for name in model.parameters)
        raise ValueError(
            f"under this model, family must be a dictionary of families such as {{{example}}}; got {family!r}"
        )
    fixed = dict(fixed or {})
    held = _held_whole(fixed)
    keys = Keys.of(model, list(map(str, {**family, **held})))
    for name, value in fixed.items():
        if name not in keys.domains or not (name in held or isinstance(value, Mapping)):
            raise ValueError(
                f"fixed must give, for any of {', '.join(keys.domains)}, a whole prior or a dictionary of its "
                f"hyperparameters such as {{'sigma': 0.3}}; got {name}: {value!r}"
            )
    # The dictionary's own checks pass on what is held, with any prior in the other places.
    resolved = resolve_prior(model, {name: held.get(name, Gamma(1.0, 1.0)) for name in keys.domains})
    refuse_atoms(resolved)
    parts: dict[str, Any] = {name: Held(resolved.parts[name]) for name in held}
    for name in (name for name in keys.domains if name not in held):
        try:
            parts[name] = family_of(family[name], fixed.get(name, {}))
            refuse_atoms(parts[name].template if isinstance(parts[name], Reparameterization) else None)
        except ValueError as error:
            raise ValueError(f"in the family of {name}: {error}") from None
    if not Families(parts).size:
        raise ValueError("no part of the family has a free hyperparameter to fit")
    stated = tuple(x if isinstance(x, Worth) else x.replace(target=keys.resolve(x.target)) for x in beliefs)
    return DictionaryProblem(Families(parts), stated, keys, tuple(_reads(keys, *pair) for pair in enumerate(stated)))


def _held_whole(fixed: Mapping[str, Any]) -> dict[str, Any]:
    is_member = lambda x: isinstance(x, Prior) or (hasattr(x, "log_prob") and not isinstance(x, type))
    return {name: value for name, value in fixed.items() if is_member(value)}


def _reads(keys: Keys, place: int, belief: Belief) -> tuple[str, ...]:
    """The keys that a belief is about, if it is one that can be met."""
    with naming_belief(place, belief):
        if isinstance(belief, Worth):
            raise ValueError("only a prior on a rate is worth a number of failures; state a Std or a second Quantile")
        target = belief.target
        if isinstance(target, Lifetime) and not (target.order is None and target.after is None):
            raise ValueError("under this model a lifetime must be that of one new unit, with no order and no after")
        if keys.key_of(target) is None:
            keys.model.check_target(target)
        if not 0 < len(names := keys.reads(target)) <= 2:
            depends = ", ".join(names) or "none"
            raise ValueError(f"a target must depend on one or two parts of the prior, and this depends on {depends}")
        return names


def as_dictionary(
    problem: DictionaryProblem, fitted: Mapping[str, Any], fixed: Mapping[str, Any] | None
) -> dict[str, Any]:
    """The priors that were fitted, with those that were held."""
    parts, priors = problem.reparameterization.parts, {**fitted, **_held_whole(fixed or {})}
    return {
        name: parts[name].distribution(priors[name]) if isinstance(parts[name], NumPyroFamily) else priors[name]
        for name in problem.keys.domains
    }
