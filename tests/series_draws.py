"""Draws from the posterior of a series of Weibull laws under the default prior, by NumPy alone.

Given its shape, a law's rate is a gamma variate; and the log of the shape has a density in closed form.
"""

import itertools

import numpy as np
from scipy import special


def weibull_draws(generator, time, failed, size):
    """The shapes and the logs of the scales of one cause."""
    logs, count, grid = np.log(time), failed.sum(), np.linspace(-9, 5, 56_001)
    log_sums = special.logsumexp(np.exp(grid)[:, None] * logs, axis=1)
    heights = -(grid**2) / 2 + (count - 1) * grid + np.exp(grid) * logs[failed].sum() - count * log_sums
    density = np.exp(heights - heights.max())
    running = np.cumsum(density) - density / 2
    log_shape = np.interp(generator.random(size) * density.sum(), running, grid)
    log_rate = np.log(generator.gamma(count, size=size)) - np.interp(log_shape, grid, log_sums)
    return np.exp(log_shape), -log_rate / np.exp(log_shape)


class SystemDraws:
    """Each method gives a target of the system at every draw."""

    def __init__(self, time, cause, size, seed=0):
        self.generator = np.random.default_rng(seed)
        each = [weibull_draws(self.generator, time, cause == j, size) for j in range(cause.max() + 1)]
        self.shapes, self.log_scales = map(np.array, zip(*each, strict=True))

    def _hazards(self, log_time):
        return np.exp(self.shapes * (log_time - self.log_scales))

    def _log_time_at(self, hazard):
        """Newton's steps fall to the root of a convex function."""
        u = (self.log_scales + np.log(hazard) / self.shapes).min(0)
        for _ in range(12):
            each = self._hazards(u)
            u = u - np.log(each.sum(0) / hazard) * each.sum(0) / (self.shapes * each).sum(0)
        return u

    def reliability(self, t):
        return np.exp(-self._hazards(np.log(t)).sum(0))

    def hazard(self, t):
        return (self.shapes * self._hazards(np.log(t))).sum(0) / t

    def life_quantile(self, p):
        return np.exp(self._log_time_at(-np.log1p(-p)))

    def lifetime(self):
        return np.exp(self._log_time_at(self.generator.exponential(size=self.shapes.shape[1])))

    def _integral(self, log_integrand, end):
        """That over the log time up to ``end``, in panels of the system's cumulative hazard."""
        last, (nodes, weights) = np.minimum(self._hazards(end).sum(0), 40), np.polynomial.legendre.leggauss(8)
        ends = [self._log_time_at(last * np.exp(-fall)) for fall in (25, 18, 12, 8, 5.5, 4, 3, 2, 1, 0)]
        return sum(
            weight
            * (high - low)
            / 2
            * np.exp(log_integrand(u := low + (high - low) * (node + 1) / 2) - self._hazards(u).sum(0))
            for low, high in itertools.pairwise(ends)
            for node, weight in zip(nodes, weights, strict=True)
        )

    def incidence(self, t):
        """That of cause 0."""
        return self._integral(lambda u: np.log(self.shapes[0]) + self.shapes[0] * (u - self.log_scales[0]), np.log(t))

    def mean_life(self):
        return self._integral(lambda u: u + np.log((self.shapes * self._hazards(u)).sum(0)), np.inf)
