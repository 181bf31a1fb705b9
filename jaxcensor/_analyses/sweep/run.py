"""``sweep``: a whole simulation study in one call."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax

from jaxcensor._analyses.estimators import EstimatorLike
from jaxcensor._analyses.sweep import engine
from jaxcensor._analyses.sweep.grid import MAX_REPLICATES
from jaxcensor._analyses.sweep.result import SweepResult
from jaxcensor._analyses.sweep.resume import Simulation, exact_result, run_in_folder
from jaxcensor._analyses.sweep.study import build_study
from jaxcensor._core.checks import whole_number
from jaxcensor._core.designs import Design
from jaxcensor._core.losses import Loss
from jaxcensor._core.targets import TargetLike
from jaxcensor._execution.blocks import Layout
from jaxcensor._execution.progress import progress_bar
from jaxcensor._formats.checkpoint import Tally
from jaxcensor._models.model import Model
from jaxcensor._models.prior import PriorLike
from jaxcensor._models.truth import TruthLike
from jaxcensor._numerics.batching import as_key
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.devices import DevicePolicy


@standard_promotion
def sweep(
    key: jax.Array | None,
    model: Model,
    *,
    truth: TruthLike,
    designs: Design | Sequence[Design] | Mapping[str, Design],
    priors: PriorLike,
    targets: TargetLike | Sequence[TargetLike] | Mapping[str, TargetLike] = ("rate",),
    estimators: EstimatorLike | Sequence[EstimatorLike] | Mapping[str, EstimatorLike] = ("mean",),
    replicates: int = 10_000,
    losses: Loss | Sequence[Loss] | Mapping[str, Loss] = (),
    level: float = 0.95,
    measures: Sequence[str] | None = None,
    baseline: str | Mapping[str, Any] | None = None,
    exact: bool = False,
    interpolate: bool = True,
    progress: bool = False,
    chunk_size: int | None = None,
    threads: int | None = None,
    devices: Sequence[Any] | None = None,
    folder: str | os.PathLike[str] | None = None,
    method: str = "exact",
    sampler: Mapping[str, Any] | None = None,
    resamples: int = 1000,
) -> SweepResult:
    """Run a simulation study over every combination of design, truth, prior, target and estimator.

    For each design and truth it draws datasets, applies every estimator, and reports measures such as the bias, the
    mean squared error (MSE) and the coverage, each with its Monte Carlo standard error. All priors and estimators see
    the same datasets.

    The key fixes the result, up to rounding, whatever the chunk size and however many threads, devices and hosts share
    the work. Under ``jax.distributed`` every host makes the same call and gets the whole table.

    Designs, priors, targets, estimators and losses can each be one item, a list, or a dictionary that names the items.
    A batch, such as ``grid`` makes, counts as the list of its members.

    Args:
        key: A JAX random key. It may be None with ``exact``.
        model: The model that both draws and analyses the data.
        truth: The true parameters, such as ``{"rate": 2.5}``, where lists of values give every combination; a proper
            prior, from which each replicate draws its own parameters; or a list of these.
        designs: The censoring designs, from ``jaxcensor.designs``.
        priors: The priors, each in a form that ``posterior`` takes.
        targets: The quantities to estimate.
        estimators: Any of ``"mean"``, ``"median"``, ``"mode"``, ``"joint_mode"`` and ``"mle"``; a loss, for its Bayes
            estimate; or a JAX function ``f(stats)`` or ``f(stats, target)`` of one dataset. A function returns NaN
            where it has no estimate.
        replicates: The number of datasets to draw for each design and truth.
        losses: The losses under which to measure ``risk``.
        level: The nominal coverage of the intervals.
        measures: Some of ``bias``, ``relative_bias``, ``empirical_se``, ``mse``, ``risk``, ``coverage``, ``length``,
            ``hpd_coverage`` and ``hpd_length``; by default all but the last two, with ``risk`` only if there are
            losses. With a baseline, any of these can end in ``_difference`` or ``_ratio``, and ``relative_efficiency``
            is the baseline's MSE over the row's own. The intervals of the maximum-likelihood estimate have
            ``wald_coverage``, ``wald_length``, ``bootstrap_coverage`` and ``bootstrap_length``.
        baseline: What each row is compared with, on the same datasets: the name of an estimator or of a prior, or a
            dictionary of column values such as ``{"prior": "grid", "shape": 2, "estimator": "mean"}``.
        exact: Whether to integrate over the datasets instead of simulating them, so that there is no Monte Carlo error.
        interpolate: Whether to interpolate the estimates in the exposure, where a check shows a relative error within
            1e-9 (3e-5 in float32). Otherwise every dataset gets its own posteriors.
        progress: Whether to show a progress bar on standard error.
        chunk_size: How many datasets a device takes at a time. It is rounded up to a multiple of 4,096.
        threads: How many chunks run at once. On a CPU the default is one for each core, up to 16.
        devices: The local devices to use; by default those of ``jax.set_mesh`` or ``jax.default_device``, or else all.
        folder: A folder in which to save the run. The same call then resumes an interrupted run, a call with more
            replicates extends it, and ``load_sweep`` reads its table.
        method: How each posterior is computed. ``"exact"`` needs a closed form or at most two parameters. ``"nuts"``
            samples any posterior, and adds the measure ``failed_chains``: the number of datasets that were left out
            because their chains did not mix.
        sampler: With ``method="nuts"``, some of the arguments of ``mcmc``, such as ``{"draws": 2000}``.
        resamples: The number of datasets that the parametric bootstrap draws for each interval.

    Returns:
        A ``SweepResult``, with a row for each design, truth, prior, target, estimator and measure.

    Raises:
        ValueError: If an argument is invalid or does not suit the model; if the table would have over a million rows;
            if ``exact`` is combined with chains, or with Wald or bootstrap intervals; or if ``folder`` is in use, or
            holds a different study, a changed function of yours or more replicates than are asked for.
        OSError: If ``folder`` cannot be written.

    Example:
        >>> import jax
        >>> import jaxcensor as jc
        >>> result = jc.sweep(jax.random.key(0), jc.Exponential(), truth={"rate": 2.0},
        ...                   designs=jc.designs.TypeII(18, 12), priors=jc.priors.Jeffreys(), replicates=100_000)
        >>> table = result.to_pandas().set_index("measure")
        >>> round(float(table.value["coverage"]), 2), round(float(table.value["bias"]), 2)
        (0.95, 0.18)
    """
    study = build_study(
        model,
        truth=truth,
        designs=designs,
        priors=priors,
        targets=targets,
        estimators=estimators,
        losses=losses,
        level=level,
        measures=measures,
        baseline=baseline,
        method=method,
        sampler=sampler,
        resamples=resamples,
    )
    with DevicePolicy.current(devices).applied():
        if exact:
            return exact_result(study) if folder is None else run_in_folder(folder, study, None)
        replicates = whole_number("replicates", replicates, MAX_REPLICATES)
        layout = Layout.choose(replicates, chunk_size, threads)
        if folder is not None:
            return run_in_folder(folder, study, Simulation(as_key(key), replicates, layout, interpolate, progress))
        tallies: dict[int, Tally] = {}
        steps = engine.advance(as_key(key), study, replicates, tallies, layout, interpolate=interpolate)
        with progress_bar(replicates * len(study.scenarios), shown=progress) as report:
            for added in steps:
                report(added)
    return SweepResult(study, engine.fill_cells(study, tallies), replicates)
