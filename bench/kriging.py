"""The classical baseline: ordinary kriging under one Matérn covariance with a nugget.

Its range, nugget and smoothness maximise the restricted likelihood of the time steps.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from jaxkrig.core.geometry import embed

POLYNOMIALS = ([1], [1, 1], [1 / 3, 1, 1])


def apart(a, b):
    return cdist(embed(a, "great_circle"), embed(b, "great_circle"))


def correlation(distance, polynomial, length):
    return np.polyval(polynomial, distance / length) * np.exp(-distance / length)


def by_pattern(y):
    """The rows that share each set of observed sites, with that set."""
    sets, label = np.unique(~np.isnan(y), axis=0, return_inverse=True)
    return [(label == i, seen) for i, seen in enumerate(sets) if seen.sum() > 1]


def estimate(y, sites):
    groups, distance = by_pattern(y), apart(sites, sites)
    groups = groups[:: -(-len(groups) // 80)]

    def deviance(logs, polynomial):
        length, nugget = np.exp(logs)
        matrix = correlation(distance, polynomial, length) + nugget * np.eye(len(distance))
        totals = np.zeros(3)
        for rows, seen in groups:
            factor, x = cho_factor(matrix[seen][:, seen]), y[rows][:, seen].T
            dual = cho_solve(factor, np.ones(len(x)))
            squares = np.sum(x * cho_solve(factor, x)) - np.sum((dual @ x) ** 2) / dual.sum()
            logdet = 2 * np.log(np.diag(factor[0])).sum() + np.log(dual.sum())
            totals += [squares, x.shape[1] * logdet, x.size - x.shape[1]]
        return np.log(totals[0] / totals[2] + 1e-300) + totals[1] / totals[2]

    middle = np.log(np.median(distance))
    bounds = [(middle - 7, middle + 4), (-16, 6)]
    fits = [minimize(deviance, [middle - 1, -2], (p,), bounds=bounds) for p in POLYNOMIALS]
    best = np.argmin([fit.fun for fit in fits])
    return POLYNOMIALS[best], *np.exp(fits[best].x)


def ordinary_kriging(y, sites, targets, parameters=None):
    """Each row of `y` at `targets`. Places are (longitude, latitude)."""
    *shape, nugget = parameters or estimate(y, sites)
    matrix = correlation(apart(sites, sites), *shape) + nugget * np.eye(len(sites))
    cross, result = (
        correlation(apart(sites, targets), *shape),
        np.full((len(y), len(targets)), np.nanmean(y)),
    )
    for rows, seen in by_pattern(y):
        factor, x = cho_factor(matrix[seen][:, seen]), y[rows][:, seen]
        dual = cho_solve(factor, np.ones(seen.sum()))
        level = (x @ dual / dual.sum())[:, None]
        result[rows] = level + (x - level) @ cho_solve(factor, cross[seen])
    return result


def from_other_sites(y, sites):
    """Ordinary kriging of each entry of `y` from the other sites at its time.

    A reading's error when left out is (Qy)ᵢ / Qᵢᵢ, where Q is the precision of the contrasts.
    """
    *shape, nugget = parameters = estimate(y, sites)
    matrix = correlation(apart(sites, sites), *shape) + nugget * np.eye(len(sites))
    result = ordinary_kriging(y, sites, sites, parameters)
    for rows, seen in by_pattern(y):
        inverse, x = np.linalg.inv(matrix[seen][:, seen]), y[rows][:, seen]
        precision = inverse - np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()
        result[np.ix_(rows, seen)] = x - x @ precision / np.diag(precision)
    return result


def inverse_distance(y, sites, targets):
    """Each row of `y` at `targets`, as a mean weighted by the inverse square of distance."""
    weights = 1 / np.maximum(apart(sites, targets), 1e-6) ** 2
    with np.errstate(invalid="ignore"):
        result = np.nan_to_num(y) @ weights / (~np.isnan(y) @ weights)
    return np.where(np.isnan(result), np.nanmean(y), result)
