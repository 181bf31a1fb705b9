"""Compare random posteriors of every family with mpmath: ``python -m scripts.check_accuracy [CASES [SEED]]``."""

import sys
from collections import Counter

import jax


def main(cases: int = 10_500, seed: int = 0) -> int:
    """Print the counts for each family and each wrong case; the exit code is 1 if there is one."""
    jax.config.update("jax_enable_x64", True)
    from tests.random_cases import FAMILIES, check

    total: Counter[str] = Counter()
    for family in FAMILIES:
        # mpmath's hypergeometric function is some thirty times slower than its exponential.
        size = cases // 200 if family == "Hypergeometric" else cases // (len(FAMILIES) - 1)
        counts, wrong = check(family, max(size, 1), seed)
        print(family, dict(counts), *wrong, sep="\n  " if wrong else ": ", flush=True)
        total += counts
    print("All:", dict(total))
    return int(total["wrong"] > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
