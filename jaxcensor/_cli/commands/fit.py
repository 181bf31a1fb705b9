"""Estimate rates, mean lives and reliability from a file of lifetimes or of summaries.

The table gives the posterior mean, standard deviation, median and credible
interval of each target (a quantity to estimate), for each group. Notes on how
the file was read go to standard error.

examples:
  jaxcensor fit example:capacitors --by group
  jaxcensor fit example:leukaemia --by group --versus control --plot ratios.png
  jaxcensor fit example:fans --prior 'gamma(2, 50000)' --at 8000 --plot fans.png
  jaxcensor fit example:shock_absorbers --model competing-risks --cause cause --law weibull
  jaxcensor fit example:shock_absorbers --model weibull --target shape --target b10 --plot shocks.png
  jaxcensor fit example:shock_absorbers --rank
"""

import argparse

from jaxcensor._cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_data(parser)
    options.add_model(parser)
    options.add_prior(parser)
    parser.add_argument(
        "--causes",
        metavar="A,B,...",
        help="under competing-risks, all the causes in the prior's order, including any with no failure",
    )
    parser.add_argument(
        "--law",
        metavar="LAW[,...]",
        help="under competing-risks, one lifetime law for all causes or one for each, such as weibull "
        "(default: exponential)",
    )
    parser.add_argument("--rank", action="store_true", help="in place of a fit, rank the built-in laws by AIC")
    wanted = parser.add_argument_group("what to estimate")
    wanted.add_argument(
        "--target",
        action="append",
        help="a quantity to estimate, such as mean_life, b10 or 'hazard(500)'; may be repeated (default: the model's "
        "parameters and its other usual targets)",
    )
    wanted.add_argument(
        "--at", type=options.positive, action="append", metavar="T", help="add the reliability at time T"
    )
    wanted.add_argument(
        "--level", type=options.probability, default=0.95, help="the level of the credible interval (default: 0.95)"
    )
    wanted.add_argument(
        "--quantile",
        type=options.probability,
        action="append",
        metavar="P",
        help="add a column with this posterior quantile; 0.1 gives a 90%% lower bound",
    )
    wanted.add_argument("--versus", metavar="GROUP", help="compare each other group with this one")
    method = parser.add_argument_group("method")
    method.add_argument(
        "--method", choices=("exact", "nuts"), help="integrate the posterior, or sample it by NUTS (default: exact)"
    )
    method.add_argument("--seed", type=int, default=0, help="the sampler's seed (default: 0)")
    method.add_argument("--chains", type=int, metavar="N", help="the number of chains (default: 4)")
    method.add_argument("--draws", type=int, metavar="N", help="the draws kept from each chain (default: 1000)")
    method.add_argument("--warmup", type=int, metavar="N", help="the warm-up steps of each chain (default: 250)")
    method.add_argument(
        "--target-accept",
        type=options.probability,
        metavar="P",
        help="the sampler's target acceptance rate; raise it if chains diverge (default: 0.8)",
    )
    options.add_output(
        parser, plot="the posterior or the groups, with the reliability or, for an unknown shape, a probability plot"
    )


def run(arguments: argparse.Namespace) -> None:
    from jaxcensor._cli.fit.run import fit

    fit(arguments)
