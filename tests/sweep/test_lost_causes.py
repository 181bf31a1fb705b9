"""The design that loses causes: its draws, its sweeps and risks, and its information."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcensor as jc
from jaxcensor import designs, priors, targets
from jaxcensor._cli.study_file import read_study
from jaxcensor._formats import notation
from jaxcensor.designs import TypeI, TypeII, UnknownCauses
from tests.assertions import assert_allclose, assert_close

MODEL, TRUTH, KEY = jc.CompetingRisks(2), {"rate": [1.0, 3.0]}, jax.random.key(0)
LOSSY = UnknownCauses(TypeII(9, 6), 0.3)


def exact_errors(failures, chance):
    """The bias and the MSE of the first cause's rate under Jeffreys' prior, summed over the counts."""
    counts = np.array([(a, b, failures - a - b) for a, b in itertools.product(range(failures + 1), repeat=2)])
    counts = counts[counts[:, 2] >= 0]
    weights = stats.multinomial.pmf(counts, failures, [(1 - chance) / 4, 3 * (1 - chance) / 4, chance])
    share, total = (counts[:, 0] + 0.5) / (counts[:, :2].sum(1) + 1), stats.invgamma(failures, scale=4 * failures)
    mean = weights @ share * total.mean()
    return mean - 1, weights @ share**2 * total.moment(2) - 2 * mean + 1


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "inner",
    [TypeII(9, 6), TypeI(9, 0.2), designs.Progressive([2, 0, 1]), designs.Adaptive([2, 0, 1], 0.1)],
    ids=["type_ii", "type_i", "progressive", "adaptive"],
)
def test_the_tests_are_those_of_the_inner_design_but_for_the_lost_causes(inner):
    plain, lossy = (jc.simulate(KEY, MODEL, TRUTH, x, 4000) for x in (inner, UnknownCauses(inner, 0.3)))
    assert plain.unknown is None
    assert_close(lossy.exposure, plain.exposure, 1e-14)
    lost = np.asarray(plain.failures - lossy.failures)
    assert (lost >= 0).all()
    assert (lost.sum(-1) == lossy.unknown).all()
    for count, total in zip(lost.sum(0), plain.failures.sum(0), strict=True):
        assert stats.binomtest(int(count), int(total), 0.3).pvalue > 1e-3


@pytest.mark.slow
def test_records_in_a_batch_of_chances():
    records = jc.simulate_records(KEY, MODEL, TRUTH, UnknownCauses(TypeII(9, 6), [0, 0.3, 1]), 2000)
    found = MODEL.summarize(*map(np.asarray, (records.time, records.event, records.cause)))
    assert (np.sum(found.failures, -1) + found.unknown == 6).all()
    none, some, every = np.sum(np.asarray(found.unknown, int), 0)
    assert (none, every) == (0, 12_000)
    assert stats.binomtest(some, 12_000, 0.3).pvalue > 1e-3


@pytest.mark.exhaustive
def test_a_sweep_matches_the_sum_over_the_counts():
    design = notation.parse("design", "unknown_causes(type_ii(9, 6), 0.3)")
    assert notation.to_text(design) == "unknown_causes(design=type_ii(n=9, failures=6), probability=0.3)"
    asked = {"targets": targets.Cause(0, "rate"), "measures": ["bias", "mse"], "replicates": 200_000}
    result = jc.sweep(KEY, MODEL, truth=TRUTH, designs=design, priors=priors.Jeffreys(), **asked).to_pandas()
    assert (np.abs(result.value - np.array(exact_errors(6, 0.3))) < 4 * result.mcse).all()


def test_a_study_file_crosses_the_inner_designs_with_the_chances(tmp_path):
    inner = '{ family = "type_ii", n = 9, failures = [4, 5] }'
    (tmp_path / "study.toml").write_text(
        'model = "competing_risks(2)"\ntruth = { rate = [1.0, 3.0] }\npriors = "jeffreys"\ndesigns = ['
        f'{{ family = "unknown_causes", design = {inner}, probability = [0.1, 0.2] }}, '
        '{ family = "unknown_causes", design = "type_ii(9, 6)", probability = 0.3 }]\n'
    )
    found = [option.value for option in read_study(tmp_path / "study.toml").study.designs]
    pairs = [*itertools.product([4, 5], [0.1, 0.2]), (6, 0.3)]
    assert [(design.design.failures, design.probability) for design in found] == pairs


@pytest.mark.exhaustive
def test_the_table_in_the_exposure_changes_no_number():
    grid = jc.grid(UnknownCauses, design=TypeI(8, 0.3), probability=[0, 0.4])
    prior = priors.GammaDirichlet([1.0, 2.0], 1.0)
    asked = {"designs": grid, "priors": prior, "targets": targets.Cause(0, "rate"), "replicates": 10_000}
    tabled, direct = (jc.sweep(KEY, MODEL, truth=prior, interpolate=x, **asked).to_pandas() for x in (True, False))
    assert_close(tabled.value, direct.value, 1e-7)
    assert tabled.probability.unique().tolist() == [0, 0.4]
    # When the truth comes from the prior, a credible interval covers at its level.
    coverage = tabled[tabled.measure == "coverage"]
    assert (np.abs(coverage.value - 0.95) < 4 * coverage.mcse).all()


@pytest.mark.exhaustive
def test_a_simulated_risk():
    design, target = UnknownCauses(TypeII(12, 12), 0.5), targets.Cause(0, "rate")
    risk = jc.bayes_risk(MODEL, None, design, target, truth=TRUTH, key=KEY, replicates=20_000)
    assert abs(risk.value - exact_errors(12, 0.5)[1]) < 4 * risk.mcse


@pytest.mark.exhaustive_except("type_ii")
@pytest.mark.slow
@pytest.mark.parametrize(
    ("inner", "failures"), [(TypeII(9, 6), 6), (TypeI(9, 0.2), -9 * np.expm1(-0.8))], ids=["type_ii", "type_i"]
)
def test_the_information(inner, failures):
    found = jc.fisher_information(MODEL, TRUTH, UnknownCauses(inner, 0.3))
    assert_allclose(found, failures * (0.7 * np.diag([1 / 4, 1 / 12]) + 0.3 / 16), 1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.simulate(KEY, MODEL, TRUTH, UnknownCauses(TypeII(9, 6), 20)), "probability must be from 0 to 1"),
        (lambda: jc.simulate(KEY, MODEL, TRUTH, UnknownCauses(TypeII(3, 6), 0.2)), "failures must be"),
        (lambda: jc.simulate(KEY, MODEL, TRUTH, UnknownCauses(0.2, TypeII(9, 6))), "a design must come from"),
        (lambda: jc.simulate(KEY, MODEL, TRUTH, UnknownCauses(LOSSY, 0.2)), "loses causes already"),
        (lambda: jc.simulate(KEY, MODEL, TRUTH, UnknownCauses(designs.Inspection(9, [1]), 0.2)), "Inspection leaves"),
        (lambda: jc.simulate(KEY, jc.Exponential(), {"rate": 1}, LOSSY), "only with CompetingRisks"),
        (lambda: jc.simulate(KEY, jc.parametric.weibull, {"shape": 1, "scale": 1}, LOSSY), "only with CompetingRisks"),
        (lambda: jc.fisher_information(jc.Exponential(), {"rate": 1}, LOSSY), "only with CompetingRisks"),
        (lambda: jc.posterior(jc.Exponential(), priors.Jeffreys(LOSSY), jc.Stats(1, 2.0)), "only with CompetingRisks"),
        (lambda: jc.bayes_risk(MODEL, None, LOSSY, truth=TRUTH), "pass key=.*loses no causes"),
        (lambda: jc.sweep(None, MODEL, truth=TRUTH, designs=LOSSY, priors=[None], exact=True), "loses no causes"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
