"""A planted process whose best predictors are known."""

import numpy as np
from scipy.spatial.distance import cdist

from jaxkrig import hybrid
from tests.support import KEY, with_gaps

TIMES, SITES, CARRY = 144, 40, 0.7


def fit(y, sites, **options):
    return hybrid.fit(y, sites, key=KEY, periods=(12,), **options)


class World:
    """An anisotropic Matérn field with a nugget, AR(1) in time, about levels and a season.

    `y` is what is fitted: the first sites and times, with a tenth missing.
    """

    def __init__(self, seed=0):
        rng = np.random.default_rng(seed)
        self.places = rng.uniform(0, 100, (SITES + 60, 2))
        z = cdist(self.places * [1, 2], self.places * [1, 2]) / 30
        self.covariance = (1 + z) * np.exp(-z) + 0.05 * np.eye(len(z))
        maps = rng.normal(size=(2 * TIMES + 1, len(z))) @ np.linalg.cholesky(self.covariance).T
        level, x = maps[0], maps[1:]
        for t in range(1, len(x)):
            x[t] = CARRY * x[t - 1] + np.sqrt(1 - CARRY**2) * x[t]
        season = np.sin(np.pi * np.arange(len(x)) / 6)[:, None] * (2 + self.places[:, 0] / 50)
        self.mean, self.anomalies = 20 + level + season, x
        self.truth = self.mean + x
        self.sites, self.targets = self.places[:SITES], self.places[SITES:]
        self.y = with_gaps(self.truth[:TIMES, :SITES], 0.1, seed)

    def best_map(self):
        """Kriging of the complete data with the true covariance."""
        weights = np.linalg.solve(self.covariance[:SITES, :SITES], self.covariance[:SITES, SITES:])
        mean = self.mean - self.mean[::12].mean(0) + 20
        return mean[:TIMES, SITES:] + (self.truth - mean)[:TIMES, :SITES] @ weights

    def best_fill(self):
        """The conditional mean of the gaps under the true process."""
        lags = np.abs(np.subtract.outer(range(TIMES), range(TIMES)))
        in_time, in_space = map(np.linalg.inv, (CARRY**lags, self.covariance[:SITES, :SITES]))
        gaps = np.isnan(self.y)
        t, s = np.nonzero(gaps)
        x = np.nan_to_num(self.y - self.mean[:TIMES, :SITES])
        x[gaps] = -np.linalg.solve(
            in_time[np.ix_(t, t)] * in_space[np.ix_(s, s)], (in_time @ x @ in_space)[gaps]
        )
        return self.mean[:TIMES, :SITES] + x
