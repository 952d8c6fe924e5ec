"""Dynamic principal components on a lattice, in NumPy with one matrix product a lag."""

import itertools
from types import SimpleNamespace

import numpy as np

WINDOWS = {"epanechnikov": lambda u: 1 - u**2, "bartlett": lambda u: 1 - np.abs(u)}


def overlap(shape, lag):
    """The slices that hold s + h and s."""
    return (
        tuple(slice(max(h, 0), n + min(h, 0)) for h, n in zip(sign * lag, shape, strict=False))
        for sign in (1, -1)
    )


def fit(x, rank, reach, window="epanechnikov", bandwidth=None):
    """With gaps, only the eigenvalues are the library's. Half of the lags and θ mirror the rest."""
    count, reach, seen = x.shape[-1], np.array(reach), ~np.isnan(x)
    level = np.nanmean(x.reshape(-1, count), axis=0)
    x, gaps = np.nan_to_num(x - level), not seen.all()
    lags = np.array(list(itertools.product(*(range(-b, b + 1) for b in reach))))
    half = len(lags) // 2 + 1

    def products(z, lag):
        ahead, behind = (z[own].reshape(-1, count) for own in overlap(z.shape, lag))
        return ahead.T @ behind

    def covariance(lag):
        if not gaps:
            return products(x, lag) / x[..., 0].size
        return (
            products(x, lag) / products(1.0 * seen, lag) * np.prod(1 - np.abs(lag) / x.shape[:-1])
        )

    gamma = np.array([covariance(lag) for lag in lags[:half]])
    gamma = np.r_[gamma, gamma[-2::-1].mT]
    weights = WINDOWS[window](lags / np.maximum(reach if bandwidth is None else bandwidth, 1e-9))
    gamma = (gamma.T * np.maximum(weights, 0).prod(1)).T.reshape(*2 * reach + 1, count, count)
    axes = tuple(range(len(reach)))

    def transform(fft, z):
        return np.fft.fftshift(fft(np.fft.ifftshift(z, axes), axes=axes), axes).reshape(
            -1, count, count
        )

    values, vectors = np.linalg.eigh(transform(np.fft.fftn, gamma)[:half])
    leading = vectors[..., count - rank :]
    projectors = leading @ leading.conj().mT
    taps = transform(
        np.fft.ifftn, np.r_[projectors, projectors[-2::-1].conj()].reshape(gamma.shape)
    )
    signal, flat = np.zeros_like(x), x.reshape(-1, count)
    for lag, tap in zip(lags, taps.real.copy(), strict=True):
        ahead, behind = overlap(x.shape, lag)
        signal[ahead] += (flat @ tap.T).reshape(x.shape)[behind]
    values = np.r_[values, values[-2::-1]][:, ::-1].reshape(gamma.shape[:-1])
    return SimpleNamespace(signal=level + signal, eigenvalues=values)
