"""Several variables in the default model."""

import numpy as np

from jaxkrig import Prediction
from tests.hybrid.world import SITES, TIMES, World, fit
from tests.support import assert_close, mse, with_gaps


def test_a_variable_is_filled_from_another(world):
    first, own = world.truth[:TIMES, :SITES], World(1)
    own = (own.truth - own.mean)[:TIMES, :SITES]
    truth = np.dstack([first, 1e3 * (first + 0.4 * np.roll(own, 7, axis=1))])
    y = with_gaps(truth, 0.1)
    y[:, :8, 1] = y[60:100, :, 1] = np.nan
    model = fit(y, world.sites)
    filled, alone = model.fill(), model.members[1].fill()
    lower, upper = model.interval(filled)
    assert_close(upper, model.interval(Prediction(*filled), task="fill")[1])
    low, high = model.members[1].interval(alone)
    inside = np.asarray((lower <= truth) & (truth <= upper))[..., 1]
    for part, gain in ((np.s_[:60, :8], 0.8), (np.s_[60:100, 8:], 0.4), (np.s_[:60, 8:], 0.8)):
        hidden = np.where(np.isnan(y[..., 1]), truth[..., 1], np.nan)[part]
        assert mse(filled.mean[..., 1][part], hidden) < gain * mse(alone.mean[part], hidden)
        gaps = ~np.isnan(hidden)
        assert inside[part][gaps].mean() > 0.8
        assert (upper - lower)[..., 1][part][gaps].mean() < (high - low)[part][gaps].mean()
    # In the long hole the intervals are wider than they need be, which the manual says. There
    # only the narrowing above bounds them.
    assert inside[:60][np.isnan(y[:60, :, 1])].mean() < 0.96
    assert np.array_equal(filled.mean[~np.isnan(y)], y[~np.isnan(y)])
    assert_close(model.condition(y, start=0).fill().mean, filled.mean)
    assert_close(model.forecast(1).mean[..., 1], model.members[1].forecast(1).mean)
