"""The GSTFM's forecasts, gaps and edges: python -m bench.spectral_prediction

The design is `simulate`'s default. Its forecasts are scored on ten later times, beside the ridge
regression on two lags of the 3 × 3 cells around whose penalty does best on those times. The
atmosphere's variables lose each cell's mean for the month, and are standardised; its last year is
forecast month by month. Entries are mean squared errors, with the cover of 90% intervals.
"""

import itertools

import jax
import numpy as np
import xarray as xr

from jaxkrig import spectral

from .measure import print_table
from .panels import DATA


def best_ridge(x, fitted):
    """The least error after the `fitted` times, with zeros past the edges and in gaps."""
    (times, rows, columns, count), x = x.shape, x - np.nanmean(x[:fitted], axis=(0, 1, 2))
    padded = np.pad(np.nan_to_num(x), ((0, 0), (1, 1), (1, 1), (0, 0)))
    shifts = itertools.product(range(2), range(3), range(3))
    z = np.concatenate(
        [padded[t : t + times - 2, i : i + rows, j : j + columns] for t, i, j in shifts], axis=3
    )
    a, b = z[: fitted - 2].reshape(-1, 18 * count), np.nan_to_num(x[2:fitted]).reshape(-1, count)
    gram, moments = a.T @ a, a.T @ b
    slopes = (np.linalg.solve(gram + k * np.eye(len(gram)), moments) for k in np.logspace(1, 5, 13))
    return min(np.nanmean((z[fitted - 2 :] @ each - x[fitted:]) ** 2) for each in slopes)


def score(prediction, truth):
    errors, variance = np.asarray(prediction[0]) - truth, np.asarray(prediction[1])
    known = ~np.isnan(truth)
    inside = np.abs(errors[known]) < 1.645 * np.sqrt(variance[known])
    return f"{np.mean(errors[known] ** 2):.3f} ({inside.mean():.2f})"


def scores(name, x, fitted):
    model, rng = spectral.fit(x[:fitted]), np.random.default_rng(0)
    ahead = [model.condition(x[t - 2 : t]).forecast(1) for t in range(fitted, len(x))]
    row = [name, score(np.concatenate(ahead, axis=1), x[fitted:]), f"{best_ridge(x, fitted):.3f}"]
    x = x[:fitted]
    for hidden, options in (
        (rng.random((*x.shape[:3], 1)) < 0.05, [False]),
        (rng.random(x.shape) < 0.1, [False, True]),
    ):
        model, truth = spectral.fit(np.where(hidden, np.nan, x)), np.where(hidden, x, np.nan)
        row += [score(model.fill(nearby=nearby), truth) for nearby in options]
    return row


def atmosphere():
    data = xr.open_dataset(DATA / "nasa_atmos" / "atmos.nc").drop_vars("pressure")
    x = data.to_dataarray().transpose(..., "variable").values
    years = x.reshape(6, 12, *x.shape[1:])
    x = (years - np.ma.masked_invalid(years[:5]).mean(axis=0).filled(np.nan)).reshape(x.shape)
    return x / np.nanstd(x[:60], axis=(0, 1, 2))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    x, truth = map(np.asarray, spectral.simulate(jax.random.key(0), (30, 20, 20)))
    print_table(
        ["data", "forecast", "best ridge", "whole points", "single values", "with `nearby=True`"],
        (scores(*case) for case in (("simulated", x, 20), ("atmosphere", atmosphere(), 60))),
    )
    for edges in ("zero", "predict"):
        errors = (spectral.fit(x[:20], edges=edges).signal - truth[:20]) ** 2
        print(f"\nThe relative error of χ with {edges=}: {errors.mean() / np.mean(truth**2):.3f}")
