"""Estimate rates, mean lives and reliability from a file of lifetimes or of summaries.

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
    parser.add_argument("--causes", metavar="A,B,...", help="the competing causes in the prior's order, seen or not")
    parser.add_argument(
        "--law", metavar="LAW[,...]", help="that of each competing cause, such as weibull (default: exponential)"
    )
    parser.add_argument("--rank", action="store_true", help="in place of a fit, list the built-in laws by AIC")
    wanted = parser.add_argument_group("what to estimate")
    wanted.add_argument(
        "--target", action="append", help="such as mean_life, b10 or 'hazard(500)', in place of the usual ones"
    )
    wanted.add_argument("--at", type=options.positive, action="append", metavar="T", help="add the reliability at T")
    wanted.add_argument("--level", type=options.probability, default=0.95, help="of the interval (default: 0.95)")
    wanted.add_argument(
        "--quantile", type=options.probability, action="append", metavar="P", help="add a column: a one-sided bound"
    )
    wanted.add_argument(
        "--versus", metavar="GROUP", help="add the ratio and the difference of each other group to this"
    )
    method = parser.add_argument_group("method")
    method.add_argument("--method", choices=("exact", "nuts"), help="(default: exact)")
    method.add_argument("--seed", type=int, default=0, help="of the sampler (default: 0)")
    method.add_argument("--chains", type=int, metavar="N", help="how many the sampler runs (default: 4)")
    method.add_argument("--draws", type=int, metavar="N", help="how many each chain keeps (default: 1000)")
    method.add_argument("--warmup", type=int, metavar="N", help="how many steps each discards first (default: 250)")
    method.add_argument(
        "--target-accept", type=options.probability, metavar="P", help="raise it if chains diverge (default: 0.8)"
    )
    options.add_output(
        parser, plot="the posterior, the reliability or the groups; for an unknown shape a probability plot"
    )


def run(arguments: argparse.Namespace) -> None:
    from jaxcensor._cli.fit.run import fit

    fit(arguments)
