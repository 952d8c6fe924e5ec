"""The transform that a panel of amounts learns: asinh(y / c), which bends at its knee c.

It is linear below the knee and logarithmic above, and takes zeros and negative values. Fitting the
whole model under each knee would take several times as long, so three small regressions on each
value's neighbours in space and time stand in for it: for gaps, for new sites and for forecasts.
"""

from types import ModuleType

import numpy as np
from jaxtyping import Float

from ..core.runtime import Numbers, compiled
from ._neighbours import Neighbours, ring

Trials = Float[Numbers, "knee site time"]

_KNEES = (1e3, 3.0, 1.0, 0.3, 0.1)  # times the values' mean size; the first is as good as none
_NEGATIVE = 0.1  # the most that negative values may add to that size, in data that are amounts
_SPREAD = 0.25  # their least mean deviation over that size, below which any knee is nearly linear
_GROWTH = 2  # from the first fifth of the record to the last, past which forecasts would explode
_GAIN = 0.005  # in the log squared error of each task, which a transform must bring
_MOST_VALUES, _FEWEST_SITES = 2**17, 32  # about so many are enough to choose


@compiled(numpy=True)
def learn_knee(
    xp: ModuleType, y: Float[Numbers, "time site"], near: Neighbours
) -> Float[Numbers, ""]:
    """The knee under which estimates err least on the data's own scale, or infinity for none.

    Data that grow manyfold get none: a logarithm would carry their growth on at its old rate.
    """
    every = min(-(-y.size // _MOST_VALUES), -(-y.shape[1] // _FEWEST_SITES))
    sites, fifth = xp.arange(0, y.shape[1], every), max(len(y) // 5, 1)
    own, around = y.T[sites], ring(xp, y.T, near[:, :4], sites)
    size, knees = _mean(xp, xp.abs(own)), xp.asarray(_KNEES, y.dtype)
    amounts = _mean(xp, xp.maximum(-own, 0)) < _NEGATIVE * size
    amounts &= _mean(xp, xp.abs(own - size)) > _SPREAD * size
    grows = _mean(xp, own[:, -fifth:]) > _GROWTH * xp.maximum(_mean(xp, own[:, :fifth]), size)
    errors = _errors(xp, own / size, around / size, knees)
    loss = xp.nan_to_num(xp.mean(xp.log(errors / errors[:, :1]), axis=0))
    best = xp.argmin(loss)
    # The whole model has seasons and weights by site, and so needs one step less than these do.
    knee = size * knees[xp.maximum(best - 1, 1)]
    return xp.where(amounts & ~grows & (loss[best] < -_GAIN), knee, np.inf)


def _errors(
    xp: ModuleType,
    own: Float[Numbers, "site time"],
    around: Float[Numbers, "site time near"],
    knees: Float[Numbers, " knee"],
) -> Float[Numbers, "task knee"]:
    """Each regression's mean squared error on the data's scale, under each knee."""
    z, nearby = (xp.arcsinh(x / knees.reshape(-1, *[1] * x.ndim)) for x in (own, around))

    def error(centre: Numbers, *inputs: Trials) -> Float[Numbers, " knee"]:
        table = xp.stack([*inputs, z - centre], axis=-1)
        whole = ~xp.any(xp.isnan(table), axis=-1)
        rows = xp.where(whole[..., None], table, 0).reshape(len(knees), -1, len(inputs) + 1)
        products = rows[..., :-1].mT @ rows
        gram = products[..., :-1] * (1 + 1e-4 * xp.eye(len(inputs), dtype=z.dtype))
        gram += (gram == 0) * xp.eye(len(inputs), dtype=z.dtype)
        fitted = centre + (rows[..., :-1] @ xp.linalg.solve(gram, products[..., -1:])).reshape(
            z.shape
        )
        truth, fitted = xp.where(whole, own, np.nan), xp.where(whole, xp.sinh(fitted), np.nan)
        # One factor turns medians into means, as Duan's smearing does.
        factor = _mean(xp, truth, (1, 2)) / _mean(xp, fitted, (1, 2))
        return _mean(xp, (factor[:, None, None] * fitted - truth) ** 2, (1, 2))

    def shifted(x: Trials) -> tuple[Trials, Trials]:
        padded = xp.pad(x, ((0, 0), (0, 0), (1, 1)), constant_values=np.nan)
        return padded[..., :-2], padded[..., 2:]

    level, overall = _mean(xp, z, 2)[..., None], _mean(xp, z, (1, 2))[:, None, None]
    shared = _mean(xp, nearby - _mean(xp, nearby, 2)[:, :, None], 3)
    before, after = zip(shifted(shared), shifted(z - level), strict=True)
    common = xp.broadcast_to(_mean(xp, z, 1)[:, None], z.shape)
    at_sites = error(overall, _mean(xp, nearby, 3) - overall, common - overall)
    return xp.stack([error(level, shared, *before, *after), at_sites, error(level, *before)])


def _mean(xp: ModuleType, x: Numbers, axis: int | tuple[int, ...] | None = None) -> Numbers:
    """The mean of the entries that are not NaN."""
    return xp.nansum(x, axis=axis) / xp.sum(~xp.isnan(x), axis=axis).astype(x.dtype)
