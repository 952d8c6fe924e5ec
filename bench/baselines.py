"""Simple methods that fill gaps or forecast. Panels are (time, site) arrays, with NaN in gaps."""

import numpy as np
import pandas as pd

NEIGHBOURS, ORDER = 8, 3


def lines_in_time(y):
    """Each gap on the line between the site's readings before and after it."""
    return pd.DataFrame(y).interpolate(limit_direction="both").to_numpy()


def regression(y, others):
    """The series `y` by least squares on the columns of `others` that it correlates with most."""
    known = ~np.isnan(y)
    best = np.argsort(-np.corrcoef(y[known], others[known].T)[0, 1:])[:NEIGHBOURS]
    x = np.c_[np.ones(len(y)), others[:, best]]
    return x @ np.linalg.lstsq(x[known], y[known])[0]


def neighbour_regression(y):
    """Each site by `regression` on the others, whose own gaps are filled by lines in time."""
    filled = lines_in_time(y)
    columns = [regression(y[:, i], np.delete(filled, i, axis=1)) for i in range(y.shape[1])]
    return np.column_stack(columns)


def with_neighbouring_times(y, estimate):
    """An `estimate` from other sites, plus a share of its errors just before and just after.

    The share is the slope of all known errors on the means of their two neighbours in time.
    """
    error = y - estimate
    filled = np.pad(lines_in_time(error), ((1, 1), (0, 0)), "reflect")
    around = (filled[:-2] + filled[2:]) / 2
    seen = np.pad(~np.isnan(error), ((1, 1), (0, 0)))
    whole = seen[:-2] & seen[1:-1] & seen[2:]  # beside a gap, `around` holds the error itself
    return estimate + around * (error[whole] @ around[whole]) / (around[whole] @ around[whole])


def yearly_season(y, times, split):
    """Each site's mean and two yearly harmonics, fitted to the rows before `split`."""
    years = (times - times[0]) / np.timedelta64(1, "D") / 365.25
    angles = 2 * np.pi * np.outer(years, [1, 2] if years[1] < 0.5 else [])
    design = np.c_[np.ones(len(y)), np.cos(angles), np.sin(angles)]
    return design @ np.linalg.lstsq(design[:split], y[:split])[0]


def autoregression(x, split, origins, steps):
    """Forecasts (origin, step, site) by an AR(3) at each site, fitted before row `split`."""
    windows = np.lib.stride_tricks.sliding_window_view(x, ORDER + 1, axis=0)
    fitted = windows[: split - ORDER].swapaxes(0, 1)
    slopes = [np.linalg.lstsq(w[:, :ORDER], w[:, ORDER])[0] for w in fitted]
    path = list(np.moveaxis(windows[origins - ORDER, :, :ORDER], 2, 0))
    for _ in range(steps):
        path.append(np.sum(np.stack(path[-ORDER:], axis=2) * slopes, axis=2))
    return np.stack(path[ORDER:], axis=1)
