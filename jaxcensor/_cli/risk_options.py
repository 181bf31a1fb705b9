"""The options that ``risk`` and ``plan`` share: the truth, the loss, the interval and the simulation."""

import argparse
import re
from typing import Any

from jaxcensor._cli import options


def add_arguments(parser: argparse.ArgumentParser, level: str = "the level of the credible interval") -> None:
    """Declare the options. ``level`` is the help of ``--level``."""
    parser.add_argument(
        "--truth",
        help="where the data come from, if not the prior: another prior, or fixed values such as rate=2.5, "
        "rate=1,censoring_odds=0.5 or 'rate=[1, 3]'",
    )
    parser.add_argument(
        "--loss", help="the loss, such as 'linex(0.5)' (default: squared, or the estimator if that is a loss)"
    )
    parser.add_argument("--level", type=options.probability, default=0.95, help=f"{level} (default: 0.95)")
    parser.add_argument(
        "--interval",
        choices=("equal_tailed", "hpd"),
        default="equal_tailed",
        help="the kind of credible interval (default: equal_tailed)",
    )
    simulation = parser.add_argument_group("simulation (for an unknown shape, or a test that has no exact risk)")
    simulation.add_argument("--seed", type=int, help="simulate with this seed, and report the Monte Carlo error")
    simulation.add_argument(
        "--replicates", type=float, metavar="N", help="the number of datasets to simulate (default: 100000)"
    )


def settings(arguments: argparse.Namespace, model: Any = None) -> dict[str, Any]:
    """The keyword arguments that these options give ``bayes_risk``."""
    import jax

    if arguments.replicates is not None and arguments.seed is None:
        raise ValueError("--replicates goes with --seed: without it nothing is simulated")
    if arguments.seed is not None and not 0 <= arguments.seed < 2**63:
        raise ValueError(f"--seed must be from 0 to 2**63 - 1, got {arguments.seed}")
    return {
        "truth": None if arguments.truth is None else _truth(arguments.truth, model),
        "loss": None if arguments.loss is None else options.parse("loss", arguments.loss),
        "key": None if arguments.seed is None else jax.random.key(arguments.seed),
        "replicates": 100_000 if arguments.replicates is None else arguments.replicates,
    }


def require_single(model: Any, truth: Any, *values: Any) -> None:
    """Refuse a list where one number belongs: a table's row has no place for it."""
    from jaxcensor._models.general_priors import is_prior_dictionary, resolve_prior
    from jaxcensor._models.truth import as_truth
    from jaxcensor._numerics.batching import leaf_batch_shapes

    values = tuple(resolve_prior(model, value) if is_prior_dictionary(value) else value for value in values)
    if any(leaf_batch_shapes((model, as_truth(model, truth) if isinstance(truth, dict) else truth, values))):
        raise ValueError("each value must be one number, not a list: repeat the option, or run a sweep with --exact")


def _truth(text: str, model: Any) -> Any:
    if "(" in text or not re.match(r"\s*[\w-]+\s*=", text):
        return options.prior_under(model, text)
    values = {}
    for part in re.split(r",(?![^\[]*\])", text):
        name, _, value = (word.strip() for word in part.partition("="))
        try:
            numbers = [float(x) for x in value.removeprefix("[").removesuffix("]").split(",")]
        except ValueError:
            raise ValueError(f"--truth must read like rate=2.5 or 'rate=[1, 3]', got {part.strip()!r}") from None
        if name in values:
            raise ValueError(f"--truth gives {name} twice")
        values[name] = numbers if value.startswith("[") else numbers[0]
    return values
