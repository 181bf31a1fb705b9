"""Compare random posteriors of two parameters with SciPy: ``python -m scripts.check_laws [CASES [SEED]]``."""

import sys
from collections import Counter

import jax


def main(cases: int = 2000, seed: int = 1) -> int:
    """Print the counts for each family, and each case that is flagged or wrong; the exit code is 1 if one is wrong."""
    jax.config.update("jax_enable_x64", True)
    from tests.random_laws import FAMILIES, check

    total: Counter[str] = Counter()
    for place, family in enumerate(FAMILIES):
        counts = check(family, max((cases + place) // len(FAMILIES), 1), seed)
        print(f"{family}: {dict(counts)}", flush=True)
        total += counts
    print("All:", dict(total))
    return int(total["wrong"] > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
