"""From records to statistics."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcensor as jc
from tests.assertions import assert_allclose

pytestmark = pytest.mark.core


def test_late_entry_counts_only_the_time_observed():
    exposures = [
        model.summarize([11], [1], entry=[5]).exposure for model in (jc.Exponential(), jc.Rayleigh(), jc.Weibull(3))
    ]
    assert exposures[:2] == [6, 96]
    assert exposures[2] == pytest.approx(11**3 - 5**3, rel=1e-14)


def test_counts_and_removals_are_never_expanded():
    stats = jc.Exponential().summarize([2.0, 3.0], [1, 0], count=[10**12, 5], removed=[3, 0])
    assert (stats.failures, stats.exposure, stats.n) == (1e12, 2e12 + 21, 1e12 + 8)


@given(st.lists(st.tuples(st.floats(0, 1e6), st.booleans(), st.integers(0, 4)), min_size=1, max_size=6))
def test_a_count_is_the_same_as_repeated_rows(rows):
    time, event, count = map(np.array, zip(*rows, strict=True))
    time, model = time.round(3), jc.Rayleigh()
    counted, repeated = (
        model.summarize(time, event, count=count),
        model.summarize(time.repeat(count), event.repeat(count)),
    )
    assert_allclose(jax.tree.leaves(counted), jax.tree.leaves(repeated), rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": [1, -2, 3]}, "time must be .* got -2 at row 1"),
        ({"time": [1, 2, np.nan]}, "time .* row 2"),
        ({"time": [1, 2, 3], "entry": [0, 0, 4]}, "entry must be no later .* row 2"),
        ({"time": [1, 2], "event": [1, 2]}, "event must be 1 .* row 1"),
        ({"time": [1, 2], "count": [-1, 2]}, "count .* row 0"),
        ({"time": [1, 2], "event": [1, 0, 1]}, "shapes differ"),
        ({"time": ["a"]}, "time must be numeric"),
    ],
)
def test_a_bad_record_is_refused_with_its_row(arguments, message):
    with pytest.raises(ValueError, match=message):
        jc.Exponential().summarize(**arguments)


def test_under_jit_a_bad_record_spoils_its_own_dataset():
    stats = jax.jit(jc.Exponential().summarize)(np.array([[1.0, -2.0], [1.0, 2.0]]), np.ones((2, 2)))
    np.testing.assert_array_equal(stats.exposure, [np.nan, 3])


@pytest.mark.parametrize("padding", [np.nan, 0.0, np.inf, -1.0])
def test_padding_reaches_no_gradient(padding):
    def exposure(shape, time, entry):
        return jc.Weibull(shape).summarize(time, [1, 0, padding], entry=entry, mask=[True, True, False]).exposure

    gradients = jax.jit(jax.grad(exposure, (0, 1, 2)))(
        2.0, np.array([2.0, 3.0, padding]), np.array([0.0, 1.0, padding])
    )
    assert_allclose(np.hstack(gradients), [4 * np.log(2) + 9 * np.log(3), 4, 6, 0, 0, -2, 0], rtol=1e-13)


def test_generalized_gamma_adds_nu_and_keeps_censored_records_whole():
    stats = jc.GeneralizedGamma(2.0, 1.5).summarize([1.0, 2.0])
    assert (stats.failures, stats.exposure, stats.n) == (3, 5, 2)
    assert jc.GeneralizedGamma(2.0, 1.0).summarize([1.0, 2.0], [1, 0]).failures == 1
    for arguments in ({"event": [1, 0]}, {"entry": [0, 1]}):
        assert jc.GeneralizedGamma(2.0, 1.5).summarize([1.0, 2.0], **arguments).time.tolist() == [1, 2]


def test_causes_are_counted_and_checked():
    model = jc.CompetingRisks(3)
    stats = model.summarize([[1.0, 2.0, 3.0]], [[1, 0, 1]], cause=[[2, 7, 0]], count=[[4, 1, 1]])
    assert (stats.failures.tolist(), stats.exposure.tolist()) == ([[1, 0, 4]], [9])
    with pytest.raises(ValueError, match=r"cause must be from 0 to 2 .* row 1"):
        model.summarize([1.0, 2.0], cause=[0, 3])


def test_a_masked_array_never_loses_its_mask():
    model, time = jc.Exponential(), np.ma.array([1.0, 2, 99], mask=[0, 0, 1])
    for call in (lambda: model.summarize(time), lambda: model.summarize([time, time]), lambda: jc.Stats(1, time)):
        with pytest.raises(ValueError, match="masked array"):
            call()
    assert model.summarize(time[:2]).exposure == model.summarize(time.filled(0), mask=~time.mask).exposure == 3
    with pytest.raises(ValueError, match="row 2, column 'time'"):
        jc.read({"time": time, "event": [1, 0, 1]})
