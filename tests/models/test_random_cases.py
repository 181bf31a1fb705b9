"""Across each family's domain, an answer is right or flagged. ``scripts/check_accuracy.py`` is the long run."""

import pytest

from tests.random_cases import FAMILIES, check

QUICK = ("Gamma", "GeneralizedF")


@pytest.mark.exhaustive_except("Gamma", "GeneralizedF", "PowerScale", "Discrete")
@pytest.mark.parametrize("family", [pytest.param(f, marks=[pytest.mark.slow] * (f not in QUICK)) for f in FAMILIES])
def test_answers_are_right_or_flagged(family):
    size = 6 if family == "Hypergeometric" else 40
    counts, wrong = check(family, size, seed=1)
    assert not wrong, "\n".join(wrong)
    assert counts["right"] >= 0.8 * size
