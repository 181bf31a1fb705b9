"""The progressive censoring schemes for given numbers of units and failures: all of them, or a search among them.

A scheme is a row of removals, and a ``Cost`` gives a number for each row. The least cost is sought.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

Cost = Callable[[np.ndarray], np.ndarray]

_CHUNK = 2**16
# How many of the best one-step schemes the search descends from.
_DESCENTS = 8
# From how many neighbours of the best scheme a second move is tried.
_DETOURS = 32


def count(units: int, failures: int) -> int:
    """How many schemes there are."""
    return math.comb(units - 1, failures - 1)


def one_step(units: int, failures: int) -> np.ndarray:
    """The schemes that withdraw all at one failure. Type II censoring is the first."""
    return (units - failures) * np.eye(failures, dtype=np.int64)[::-1]


def every_scheme(units: int, failures: int) -> Iterator[np.ndarray]:
    """All schemes in chunks, in lexicographic order."""
    spare, total = units - failures, count(units, failures)
    # In how many ways fewer than 0, 1, 2... units can be withdrawn at the failures after each.
    fewer = [
        np.array([0, *(math.comb(left + later, later) for left in range(spare + 1))])
        for later in range(failures - 1, 0, -1)
    ]
    for first in range(0, total, _CHUNK):
        rank = total - 1 - np.arange(first, min(first + _CHUNK, total))
        left = [np.full(len(rank), spare)]
        for ways in fewer:
            left.append(np.searchsorted(ways, rank, side="right") - 1)
            rank = rank - ways[left[-1]]
        yield -np.diff(left, axis=0, append=0).T


def best_of_all(cost: Cost, units: int, failures: int) -> np.ndarray:
    """The scheme of least cost."""
    leaders = np.array([schemes[np.argmin(cost(schemes))].copy() for schemes in every_scheme(units, failures)])
    return leaders[np.argmin(cost(leaders))]


def best_by_search(cost: Cost, units: int, failures: int) -> tuple[np.ndarray, int]:
    """A scheme that no move of a block of units improves, and how many different ones were tried."""
    known: dict[bytes, float] = {}

    def costs(schemes: np.ndarray) -> np.ndarray:
        names = [scheme.tobytes() for scheme in schemes.astype(np.int32)]
        if new := {name: row for row, name in enumerate(names) if name not in known}:
            known.update(zip(new, cost(schemes[list(new.values())]), strict=True))
        return np.array([known[name] for name in names])

    def descend(scheme: np.ndarray) -> np.ndarray:
        while best := np.argmin(costs(nearby := _with_moves(scheme))):
            scheme = nearby[best]
        return scheme

    starts = one_step(units, failures)
    ends = np.array([descend(start) for start in starts[np.argsort(costs(starts), kind="stable")[:_DESCENTS]]])
    best = ends[np.argmin(costs(ends))]
    # Along a narrow valley only two moves together gain, so the next best schemes are left again.
    while True:
        nearby = np.unique(_with_moves(best), axis=0)
        further = np.concatenate([best[None], *map(_with_moves, nearby[np.argsort(costs(nearby))[:_DETOURS]])])
        if not (place := np.argmin(costs(further))):
            return best, len(known)
        best = descend(further[place])


def _with_moves(scheme: np.ndarray) -> np.ndarray:
    """The scheme, then each that withdraws 1, 2, 4... or all of the units of one failure at another."""
    at, moved = np.eye(len(scheme), dtype=scheme.dtype), [scheme[None]]
    for source in np.flatnonzero(scheme):
        held = int(scheme[source])
        blocks = sorted({held, *(2**power for power in range(held.bit_length()))})
        moved += [scheme + block * (at - at[source]) for block in blocks]
    return np.concatenate(moved)
