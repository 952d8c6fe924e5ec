"""Huang, Yao and Zhang's formulas in plain NumPy, one partition at a time."""

import numpy as np
from scipy.spatial.distance import cdist


def distances(a, b, metric="euclidean"):
    if metric == "euclidean":
        return cdist(a, b)
    (lon_a, lat_a), (lon_b, lat_b) = np.radians(a).T[:, :, None], np.radians(b).T
    haversine = np.sin((lat_a - lat_b) / 2) ** 2
    haversine += np.cos(lat_a) * np.cos(lat_b) * np.sin((lon_a - lon_b) / 2) ** 2
    return 2 * 6371.0 * np.arcsin(np.sqrt(haversine))


def autocovariance(a, b, lag):
    """cov(a[t + lag], b[t]) of centred series, with divisor n."""
    if lag < 0:
        return autocovariance(b, a, -lag).T
    return a[lag:].T @ b[: max(len(b) - lag, 0)] / len(a)


def pairwise_covariance(x):
    covariance = np.zeros((x.shape[1],) * 2)
    for i, j in np.ndindex(covariance.shape):
        covariance[i, j] = np.nanmean(x[:, i] * x[:, j])
    return covariance


def graph(sites, metric="euclidean"):
    return 1 / (1 + distances(sites, sites, metric)) - np.eye(len(sites))


def loadings(x, covariance, weights, half, rank, tau, lags=0):
    """(3.8) for one half, with Remark 1's matrix if there are lags."""
    cross = covariance[np.ix_(half, ~half)]
    matrix = cross @ cross.T
    for lag in range(1, lags + 1):
        own, other = x[:, half], x[:, ~half]
        for a, b, k in ((own, own, lag), (own, other, lag), (own, other, -lag)):
            matrix += autocovariance(a, b, k) @ autocovariance(a, b, k).T
    w = weights[np.ix_(half, half)]
    return np.linalg.eigh(matrix - tau * (np.diag(w.sum(1)) - w))[1][:, ::-1][:, :rank]


def each_half(x, weights, partitions, rank, tau, lags=0, covariance=None):
    covariance = x.T @ x / len(x) if covariance is None else covariance
    for first in partitions:
        for half in (first, ~first):
            yield half, loadings(x, covariance, weights, half, rank, tau, lags)


def project(x, halves):
    """(3.10), averaged as in (3.11)."""
    total, count = np.zeros(x.shape[::-1]), np.zeros(x.shape[1])
    by_site = np.ascontiguousarray(x.T)
    for half, a in halves:
        total[half] += a @ (a.T @ by_site[half])
        count[half] += 1
    return total.T / count


def signal(y, sites, partitions, rank, tau, lags=0, metric="euclidean", weights=None):
    x = y - y.mean(0)
    weights = graph(sites, metric) if weights is None else weights
    return y.mean(0) + project(x, each_half(x, weights, partitions, rank, tau, lags))


def spectrum(y, first):
    x = y - y.mean(0)
    return np.linalg.svd(x[:, first].T @ x[:, ~first] / len(x), compute_uv=False) ** 2


def kernel_weights(targets, sites, bandwidth, metric="euclidean", linear=False):
    """(4.7), or the intercept of a weighted least-squares plane."""
    kernel = np.exp(-0.5 * (distances(targets, sites, metric) / bandwidth) ** 2)
    if not linear:
        return kernel / kernel.sum(1, keepdims=True)
    rows = []
    for target, k in zip(targets, kernel, strict=True):
        design = np.c_[np.ones(len(sites)), sites - target]
        rows.append(np.linalg.solve(design.T * k @ design, design.T * k)[0])
    return np.array(rows)


def forecast(x, halves, steps, order, recent=None):
    """(4.12) and (4.14), averaged over the halves."""
    recent = x if recent is None else recent
    total, count = np.zeros((steps, x.shape[1])), np.zeros(x.shape[1])
    for half, a in halves:
        f = x[:, half] @ a
        w = np.block([[autocovariance(f, f, j - i) for j in range(order)] for i in range(order)])
        state = (recent[::-1][:order, half] @ a).ravel()
        for step in range(1, steps + 1):
            r = np.hstack([autocovariance(f, f, step + j) for j in range(order)])
            total[step - 1, half] += a @ r @ np.linalg.solve(w, state)
        count[half] += 1
    return total / count


def krige_gaps(x, covariance):
    """(4.15) for each row, with its variance (4.1)."""
    mean, variance = x.copy(), np.zeros_like(x)
    for t, gap in enumerate(np.isnan(x)):
        cross = covariance[np.ix_(~gap, gap)]
        gain = np.linalg.solve(covariance[np.ix_(~gap, ~gap)], cross)
        mean[t, gap] = x[t, ~gap] @ gain
        variance[t, gap] = np.diag(covariance)[gap] - np.sum(gain * cross, axis=0)
    return mean, variance
