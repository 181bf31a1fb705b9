"""From the arguments of a sweep to the options along each axis: checked, with batches expanded, and labelled."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxcensor._analyses.estimators import EstimatorLike
from jaxcensor._analyses.sweep.grid import Option, check_size, cross, label, members
from jaxcensor._analyses.sweep.series_axes import numbered, series_priors, series_truths
from jaxcensor._core.losses import Custom as CustomLoss
from jaxcensor._core.losses import Loss, check_loss
from jaxcensor._core.names import match_name
from jaxcensor._core.targets import Cause, Function, Named, Target, require_true_value
from jaxcensor._formats import notation
from jaxcensor._models.axis import NumPyroPart
from jaxcensor._models.exact_posterior import ExactPosterior
from jaxcensor._models.general_priors import FunctionPrior, is_prior_dictionary, refuse_atoms, resolve_prior
from jaxcensor._models.independent import Independent
from jaxcensor._models.model import Model, acting_alone, check_model, target_of
from jaxcensor._models.numpyro_law.support import is_distribution
from jaxcensor._models.parameters import domains_of
from jaxcensor._models.prior import Prior
from jaxcensor._models.rate_model import RateModel
from jaxcensor._models.restated import restated_domains
from jaxcensor._models.series.model import Series
from jaxcensor._models.series.priors import ByCause
from jaxcensor._models.simulation import check_simulated_design
from jaxcensor._models.truth import as_truth, true_parameters
from jaxcensor._numerics.batching import batch_shape
from jaxcensor._numerics.pytree import Pytree, as_leaf


def designs(model: Model, given: Any) -> list[Option]:
    """Each design under its text, with a column for each number that differs among them."""
    check_model(model)
    if batch_shape(model):
        raise ValueError("a sweep takes one model, not a batch of them")
    listed = _listed("designs", given)
    for _, design in listed:
        check_simulated_design(model, design)
    named = [(name, option.value) for name, batch in _bounded(listed) for option in members(batch)]
    rows = [{name: label(x) for name, x in vars(design).items()} for _, design in named]
    varied = {name for name in set().union(*rows) if len({row[name] for row in rows if name in row}) > 1}
    return [
        Option({"design": name or name_of(design)} | {x: row[x] for x in row if x in varied}, design)
        for (name, design), row in zip(named, rows, strict=True)
    ]


def truths(model: Model, given: Any) -> list[Option]:
    """Each truth: a dict of parameters, or a prior. Where there are several, columns tell them apart."""
    given = series_truths(model, given) if isinstance(model, Series) else _as_priors(model, given)
    is_by_name = isinstance(given, Mapping) and all(isinstance(x, Mapping | Pytree) for x in given.values())
    options: list[Option] = []
    for name, truth in _listed("truth", given if is_by_name or not isinstance(given, Mapping) else [given]):
        if isinstance(truth, Mapping):
            found = _fixed_truths(model, truth)
        else:
            as_truth(model, truth)
            found = [
                Option({"truth": _name_of_prior(one.value)} | _true(numbered(one.labels)), one.value)
                for one in members(truth)
            ]
        options += [Option(one.labels | ({"truth": name} if name else {}), one.value) for one in found]
        check_size(len(options), "truth")
    return options if len(options) > 1 or is_by_name else [Option({}, options[0].value)]


def priors(model: Model, given: Any) -> list[Option]:
    """Each prior under its name, with a column for each of its fields that is batched."""
    listed = _listed("priors", series_priors(model, given) if isinstance(model, Series) else _as_priors(model, given))
    listed = [_checked_prior(model, name, prior) for name, prior in listed]
    options, taken = [], set()
    for place, (name, prior) in enumerate(_bounded(listed)):
        name = name or (_family_of(prior) if batch_shape(prior) else _name_of_prior(prior))
        name = f"{name} #{place + 1}" if name in taken else name
        taken.add(name)
        options += [Option({"prior": name} | numbered(option.labels), option.value) for option in members(prior)]
    return options


def require_posteriors(model: Model, options: list[Option], *, sampled: bool) -> None:
    """Refuse priors under which the method gives no posterior. One member of each grid is checked."""
    for name, prior in {option.labels["prior"]: option.value for option in options}.items():
        with _naming(name):
            if sampled:
                refuse_atoms(resolve_prior(model, prior))
            else:
                ExactPosterior.of(model, prior)


@contextlib.contextmanager
def _naming(prior: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"prior {prior!r}: {error}" if prior else str(error)) from None


def targets(model: Model, given: Any) -> list[Option]:
    """Each target as one number: a batch of times gives an option for each time, and likewise for causes."""
    options = []
    for name, batch in _bounded([(name, _as_target(model, target)) for name, target in _listed("targets", given)]):
        model.check_target(batch)
        for member in members(batch):
            target, count = member.value, model.causes_of(member.value)
            for one in [target] if count is None else [target_of(model, Cause(j, target)) for j in range(count)]:
                inner, cause = (one.target, {"cause": int(one.j)}) if isinstance(one, Cause) else (one, {})
                options.append(Option({"target": name or name_of(inner)} | cause | member.labels, one))
        require_true_value(batch)
    return options


def estimators(given: Any) -> dict[str, Any]:
    """The estimators by name. Each is a word such as ``"mean"``, a loss or a function."""

    def checked(estimator: EstimatorLike) -> Any:
        if isinstance(estimator, str):
            return match_name("estimator", estimator, notation.NAMED_ESTIMATORS)
        if not callable(estimator) or isinstance(estimator, type):
            raise ValueError(f"an estimator must be a name, a loss or a function of Stats, got {estimator!r}")
        return estimator

    return _by_name([(name, checked(estimator)) for name, estimator in _listed("estimators", given)])


def losses(given: Any) -> dict[str, Any]:
    """The losses by name."""
    listed = _listed("losses", given) if given else []
    for _, loss in listed:
        check_loss(loss, "losses")
    return _by_name(listed)


def name_of(value: Any) -> str:
    """What the table calls a design, target, loss or estimator that was given no name."""
    if isinstance(value, Named | str):
        return getattr(value, "name", str(value))
    if isinstance(value, CustomLoss | Function | FunctionPrior):
        return name_of(value.function)
    if isinstance(value, Pytree):
        return notation.to_text(jax.tree.map(lambda x: np.asarray(x).astype(str).astype(float), value))
    return getattr(value, "__name__", "custom").strip("<>").replace("lambda", "custom")


def _name_of_prior(prior: Any) -> str:
    """The prior's text if that is short and holds only numbers, or else the name of its family."""
    if isinstance(prior, ByCause):
        return _of_causes(map(_name_of_prior, prior.causes))
    text = name_of(prior)
    return text if len(text) <= 100 and "<" not in text else _family_of(prior)


def _of_causes(names: Iterable[str]) -> str:
    return each[0] if len(set(each := list(names))) == 1 else f"[{', '.join(each)}]"


def _family_of(prior: Any) -> str:
    if isinstance(prior, ByCause):
        return _of_causes(map(_family_of, prior.causes))
    if isinstance(prior, Independent):
        return "; ".join(f"{name}={_family_of(prior.parts[name])}" for name in notation.shape_first(prior.parts))
    return notation.spelled(type(prior.distribution if isinstance(prior, NumPyroPart) else prior))


def _checked_prior(model: Model, name: str, given: Any) -> tuple[str, Prior]:
    """A prior's name, empty if it has none yet; and the prior, as it was given if that is a ``Prior``."""
    with _naming(name):
        (resolved := resolve_prior(model, given)).check()
    if isinstance(model, Series) and isinstance(given, list | tuple) and not (name or batch_shape(resolved)):
        parts = (_checked_prior(law, "", own) for law, own in zip(model.laws, given, strict=True))
        name = _of_causes(own or _name_of_prior(part) for own, part in parts)
    is_default = given is None and not isinstance(model, RateModel)
    return name or "default" * is_default, given if isinstance(given, Prior) else resolved


def _listed(what: str, given: Any) -> list[tuple[str, Any]]:
    """The items of a dict, a list or a lone value, each with its name, or else an empty one."""
    if isinstance(given, Mapping):
        listed = [(str(name), item) for name, item in given.items()]
    else:
        listed = [("", item) for item in (given if isinstance(given, list | tuple | Iterator) else [given])]
    if not listed:
        raise ValueError(f"{what} must not be empty")
    return listed


def _bounded(listed: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
    check_size(sum(math.prod(batch_shape(batch)) for _, batch in listed), "an axis of a study")
    return listed


def _fixed_truths(model: Model, truth: Mapping[str, Any]) -> list[Option]:
    rank = max(domain.size is not None for domain in domains_of(model).values())
    crossed = {name: as_leaf(x) for name, x in cross(truth, dict.fromkeys(truth, rank)).items()}
    parameters = true_parameters(model, crossed)
    as_truth(model, parameters)
    pick = lambda values, row: {name: x[row] if np.ndim(x) > rank else x for name, x in values.items()}
    size = max(len(x) if np.ndim(x) > rank else 1 for x in crossed.values())
    return [Option(_true(pick(crossed, row)), pick(parameters, row)) for row in range(size)]


def _true(values: Mapping[str, Any]) -> dict[str, Any]:
    return {f"true_{name}": label(value) for name, value in values.items()}


def _as_target(model: Model, target: str | Target) -> Target:
    names = notation.NAMED_TARGETS if isinstance(model, RateModel) else model.named_targets
    if isinstance(target, str) and isinstance(target := target_of(model, target), Named):
        return target if acting_alone(model, target) else Named(match_name("target", target.name, names))
    return target_of(model, target)


def _as_priors(model: Model, given: Any) -> Any:
    """An axis with a ``Prior`` for each NumPyro distribution, and for each dictionary of priors on the parameters."""
    # Under one rate, a lone key is the name of a prior.
    is_by_parameter = isinstance(given, Mapping) and not (isinstance(model, RateModel) and len(given) == 1)
    if is_by_parameter and is_prior_dictionary(given):
        if set(given) == set(model.parameters) or restated_domains(model, list(map(str, given))):
            return resolve_prior(model, given)
    elif not isinstance(model, RateModel) and hasattr(given, "log_prob") and is_distribution(given):
        return resolve_prior(model, given)
    if isinstance(given, Mapping):
        return {name: _as_priors(model, item) for name, item in given.items()}
    return [_as_priors(model, item) for item in given] if isinstance(given, list | tuple) else given


def _by_name(listed: list[tuple[str, Any]]) -> dict[str, Any]:
    """The items under distinct names. A batch of losses is expanded, and a repeated name gets a number."""
    found: dict[str, Any] = {}
    for given, item in listed:
        if isinstance(item, Loss):
            item.check()
        spread = [option.value for option in members(item)] if isinstance(item, Loss) else [item]
        for one in spread:
            name = f"{given} {name_of(one)}" if given and len(spread) > 1 else given or name_of(one)
            found[f"{name} #{len(found) + 1}" if name in found else name] = one
    return found
