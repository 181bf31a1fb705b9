"""``sweep``: a whole simulation study in one call."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax

from jaxcensor._analyses.sweep import engine
from jaxcensor._analyses.sweep.grid import MAX_REPLICATES
from jaxcensor._analyses.sweep.result import SweepResult
from jaxcensor._analyses.sweep.resume import Simulation, exact_result, run_in_folder
from jaxcensor._analyses.sweep.study import build_study
from jaxcensor._core.checks import whole_number
from jaxcensor._execution.blocks import Layout
from jaxcensor._execution.progress import progress_bar
from jaxcensor._formats.checkpoint import Tally
from jaxcensor._models.truth import TruthLike
from jaxcensor._numerics.batching import as_key
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.devices import DevicePolicy


@standard_promotion
def sweep(
    key: jax.Array | None,
    model: Any,
    *,
    truth: TruthLike,
    designs: Any,
    priors: Any,
    targets: Any = ("rate",),
    estimators: Any = ("mean",),
    replicates: int = 10_000,
    losses: Any = (),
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
    """Every cell of designs by truths by priors by targets by estimators, each with its Monte Carlo error.

    All priors and estimators see the same datasets. The key fixes the result, to rounding, whatever the chunk size and
    however many threads, devices and hosts share the work. Under ``jax.distributed`` every host makes the same call and
    gets the whole table.

    Args:
        key: A random key; it may be None with ``exact``.
        model: The model that draws the data and that analyses them.
        truth: Parameters such as ``{"rate": 2.5}``, in which lists are crossed; a proper prior, from which each
            replicate draws its own; or a list of these.
        designs: A design or a list of them. Here and below, a batch such as ``grid`` makes is spread out.
        priors: A prior as ``posterior`` takes it, a list of them, or a dict of them by name.
        targets: A target or a list of them.
        estimators: A list, or a dict by name, of ``"mean"``, ``"median"``, ``"mode"``, ``"joint_mode"``, ``"mle"``,
            losses, and JAX functions ``f(stats)`` or ``f(stats, target)`` of one dataset. NaN is no estimate.
        replicates: The datasets for each design and truth.
        losses: The losses under which to measure ``risk``.
        level: That of the credible intervals.
        measures: Some of ``bias``, ``relative_bias``, ``empirical_se``, ``mse``, ``risk``, ``coverage``, ``length``,
            ``hpd_coverage`` and ``hpd_length``; by default all but the last two. With a baseline, also
            ``relative_efficiency`` (its MSE over the cell's), and any of them with ``_difference`` or ``_ratio`` added.
            The MLE's intervals have ``wald_coverage``, ``wald_length``, and the same two with ``bootstrap``.
        baseline: What each cell is compared with, on the same datasets: the name of an estimator or of a prior, or a
            dict of columns such as ``{"prior": "grid", "shape": 2, "estimator": "mean"}``.
        exact: Integrate instead of simulating, so that there is no Monte Carlo error.
        interpolate: Where a check shows it to hold 1e-9, interpolate estimates in the exposure. Otherwise every
            dataset gets its own posteriors.
        progress: Show a progress bar on standard error.
        chunk_size: The datasets that a device takes at a time, rounded up to a multiple of 4,096.
        threads: How many chunks are in flight. By default, one for each core on a CPU.
        devices: The local devices to use; by default those of ``jax.set_mesh`` or ``jax.default_device``, or else all.
        folder: Where to keep the run. The same call then resumes it, more replicates add to it, and ``load_sweep``
            reads it. Another study, or a changed function, is refused there.
        method: ``"exact"`` posteriors need a closed form, or at most two parameters. ``"nuts"`` samples any, and adds
            the measure ``failed_chains``: the count of datasets whose chains did not mix, and which are left out.
        sampler: With ``"nuts"``, some of the arguments of ``mcmc``, such as ``{"draws": 2000}``.
        resamples: The tests that are drawn for each dataset's bootstrap interval.

    >>> import jaxcensor as jc
    >>> result = sweep(jax.random.key(0), jc.Exponential(), truth={"rate": 2.0}, designs=jc.designs.TypeII(18, 12),
    ...                priors=jc.priors.Jeffreys(), replicates=100_000)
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
