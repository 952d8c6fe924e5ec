"""Johannes and Subba Rao, as printed: for each pair of places, a sum over all observations."""

import numpy as np


def gaussian(z):
    return np.exp(-np.sum(z**2, axis=0) / 2) / (2 * np.pi) ** (len(z) / 2)


def both_places(u, v):
    return np.concatenate([u, v], axis=-1)


def pairs(y, locations, lag, disjoint=False):
    """The product of each pair of observations, and its two places."""
    slots = y.shape[1]
    i, j = np.nonzero(np.ones((slots, slots)) - np.eye(slots) * (lag == 0))
    if disjoint:
        i, j = np.arange(0, slots - 1, 2), np.arange(1, slots, 2)
    products = y[lag:, i] * y[: len(y) - lag, j]
    seen = ~np.isnan(products)
    return products[seen], locations[lag:, i][seen], locations[: len(y) - lag, j][seen]


def regression(x, z, queries, bandwidth, kernel=gaussian, ridge=0, threshold=0):
    """Equation (3.3) with (3.8) and (3.9), a query at a time."""
    bandwidth = np.broadcast_to(bandwidth, z.shape[1])
    z, estimates = np.ascontiguousarray((z / bandwidth).T), []
    for query in queries / bandwidth:
        weights = kernel(z - query[:, None])
        top, density = np.array([weights @ x, weights.sum()]) / (len(x) * bandwidth.prod())
        estimates.append(top / (density + ridge) if density > threshold else 0)
    return np.array(estimates)


def covariance(y, locations, u, v, bandwidth, lag=0, h=both_places, disjoint=False, **options):
    """Equation (4.5)."""
    x, first, second = pairs(y, locations, lag, disjoint)
    queries = h(np.repeat(u, len(v), axis=0), np.tile(v, (len(u), 1)))
    return regression(x, h(first, second), queries, bandwidth, **options).reshape(len(u), len(v))
