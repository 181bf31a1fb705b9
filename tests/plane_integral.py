"""Posteriors of two parameters by NumPy and SciPy alone: nested Lobatto rules, on ranges found by shrinking a grid.

The outer variable is the log of the shape. The inner one, ``w``, is the log of the scale, or for Burr's law minus the
log of the rate.
"""

import numpy as np
from scipy import special

# Lobatto's rule has nodes on its ends. Gauss's would miss a step that lies close to the edge of a panel.
_LEGENDRE = np.polynomial.Legendre.basis(12)
NODES = np.r_[-1, _LEGENDRE.deriv().roots().real, 1]
WEIGHTS = 2 / (12 * 13 * _LEGENDRE(NODES) ** 2)
FALL = 48


def _softplus(x):
    return np.logaddexp(x, 0)


def _gamma_log_survival(k, z):
    lower = np.where(z < -600, np.exp(k * z - special.gammaln(k + 1)), special.gammainc(k, np.exp(z)))
    return np.where(lower < 0.5, np.log1p(-lower), np.log(special.gammaincc(k, np.exp(z))))


def _gamma_quantile(k, log_survival):
    small = (np.log(-np.expm1(log_survival)) + special.gammaln(k + 1)) / k
    return np.where(small < -40, small, np.log(special.gammainccinv(k, np.exp(log_survival))))


def _log_expm1(x):
    return x + np.log(-np.expm1(-x))


# Of ``z = log(t) - w``: the log-density, the log-survival and the inverse of that.
SCALE_FAMILIES = {
    "weibull": (
        lambda k, z: np.log(k) + k * z - np.exp(k * z),
        lambda k, z: -np.exp(k * z),
        lambda k, s: np.log(-s) / k,
    ),
    "lognormal": (
        lambda k, z: np.log(k / np.sqrt(2 * np.pi)) - (k * z) ** 2 / 2,
        lambda k, z: special.log_ndtr(-k * z),
        lambda k, s: -special.ndtri_exp(s) / k,
    ),
    "loglogistic": (
        lambda k, z: np.log(k) + k * z - 2 * _softplus(k * z),
        lambda k, z: -_softplus(k * z),
        lambda k, s: _log_expm1(-s) / k,
    ),
    "gamma": (lambda k, z: k * z - np.exp(z) - special.gammaln(k), _gamma_log_survival, _gamma_quantile),
    "gompertz": (
        lambda k, z: np.log(k) + z + np.exp(z) - k * np.expm1(np.exp(z)),
        lambda k, z: -k * np.expm1(np.exp(z)),
        lambda k, s: np.log(np.log1p(-s / k)),
    ),
    "lomax": (
        lambda k, z: np.log(k) + z - (k + 1) * _softplus(z),
        lambda k, z: -k * _softplus(z),
        lambda k, s: _log_expm1(-s / k),
    ),
}


def log_survival(law, k, w, log_time):
    if law == "burr":
        return -np.exp(-w) * _softplus(k * log_time)
    return SCALE_FAMILIES[law][1](k, log_time - w)


def log_density(law, k, w, log_time):
    if law == "burr":
        return np.log(k) - w - log_time - _softplus(-k * log_time) + log_survival(law, k, w, log_time)
    return SCALE_FAMILIES[law][0](k, log_time - w) - log_time


def w_at(law, k, log_time, log_chance):
    """The ``w`` at which a unit outlives this time with this chance. Both rise with it."""
    if law == "burr":
        return np.log(_softplus(k * log_time)) - np.log(-log_chance)
    return log_time - SCALE_FAMILIES[law][2](k, log_chance)


def log_likelihood(law, rows, k, w):
    """Rows are a lower end, an upper end and a count."""
    total = 0
    for lower, upper, count in rows[rows[:, 2] > 0]:
        if lower == upper:
            total = total + count * log_density(law, k, w, np.log(lower))
            continue
        alive = log_survival(law, k, w, np.log(lower)) if lower else 0
        if upper < np.inf:
            alive = alive + np.log(-np.expm1(log_survival(law, k, w, np.log(upper)) - alive))
        total = total + count * alive
    return total


def _shrink(log_height, lower, upper):
    """For each row, the range in which a function with one peak is within ``FALL`` of its top."""
    rows, share = np.arange(len(lower)), np.linspace(0, 1, 25)
    for _ in range(24):
        grid = lower[:, None] + (upper - lower)[:, None] * share
        logs = np.nan_to_num(log_height(grid), nan=-np.inf, neginf=-np.inf)
        high = logs >= logs.max(1, keepdims=True) - FALL
        first, last = np.maximum(high.argmax(1) - 1, 0), np.minimum(25 - high[:, ::-1].argmax(1), 24)
        lower, upper = grid[rows, first], grid[rows, last]
        if (last - first > 14).all():
            break
    return lower, upper


def _gauss(edges, panels):
    """Nodes and weights between each two neighbours on the last axis."""
    lengths = np.diff(edges)[..., None] / panels
    shares = (np.arange(panels)[:, None] + (NODES + 1) / 2).ravel()
    return edges[..., :-1, None] + lengths * shares, lengths * np.tile(WEIGHTS, panels) / 2


@np.errstate(all="ignore")
def integrate(log_posterior, shapes, ws, shape_cuts, w_cuts, function, fineness):
    """The chances of being below each cut; and the means of the shape, its square and a function of both variables.

    Args:
        log_posterior: Of the shape and ``w``, against the log of the shape.
        shapes: The least and the greatest shape. ``ws`` gives those of ``w`` for each shape, and ``w_cuts`` its cuts.
    """

    def sections(v, middles):
        k = np.exp(v)[:, None]
        lower, upper = _shrink(lambda w: log_posterior(k, w), *(np.broadcast_to(x, k.shape)[:, 0] for x in ws(k)))
        cuts = np.clip(np.nan_to_num(w_cuts(k), nan=0.0), lower[:, None], upper[:, None])
        edges = np.sort(np.c_[lower, cuts, upper])
        w, weights = _gauss(edges, 5 * fineness)
        ends = np.broadcast_to(edges[:, 1:, None], w.shape).reshape(len(v), -1)
        w, weights = w.reshape(len(v), -1), weights.reshape(len(v), -1)
        logs = np.nan_to_num(log_posterior(k, w), nan=-np.inf, neginf=-np.inf)
        top = np.maximum(logs.max(1), -1e300)
        masses = weights * np.exp(logs - top[:, None])
        mass, below = masses.sum(1), (masses[:, None] * (ends[:, None] <= cuts[..., None])).sum(-1)
        by_shape = mass[:, None] * np.c_[np.exp(middles)[:, None] < shape_cuts, k, k * k]
        return top, np.c_[mass, below, by_shape, np.nansum(masses * function(k, w), 1)]

    def log_mass(grid):
        top, sums = sections(grid[0], grid[0])
        return (top + np.log(sums[:, 0]))[None]

    (first,), (last,) = _shrink(log_mass, *np.log(shapes)[:, None])
    level = log_mass(np.linspace(first, last, 25)[None]).max()

    def panel_sums(edges):
        v, weights = _gauss(edges, 1)
        top, sums = sections(v.ravel(), np.repeat(edges.mean(1), len(NODES)))
        return ((weights.ravel() * np.exp(top - level))[:, None] * sums).reshape(len(edges), len(NODES), -1).sum(1)

    edges = np.unique(np.r_[np.linspace(first, last, 2 + fineness), np.clip(np.log(shape_cuts), first, last)])
    panels = np.c_[edges[:-1], edges[1:]]
    sums, total = panel_sums(panels), 0
    size = np.abs(sums).sum(0) + 1e-300
    for _ in range(22):
        middles = panels.mean(1)
        halves = np.r_[np.c_[panels[:, 0], middles], np.c_[middles, panels[:, 1]]]
        finer = panel_sums(halves)
        is_open = np.tile((np.abs(finer.reshape(2, *sums.shape).sum(0) - sums) > 3e-9 * size / fineness).any(1), 2)
        total, panels, sums = total + finer[~is_open].sum(0), halves[is_open], finer[is_open]
        if not 0 < len(panels) <= 48:
            break
    total = total + sums.sum(0)
    return total[1:] / total[0]
