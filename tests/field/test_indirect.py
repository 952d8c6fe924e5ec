"""Counts and censored values, against simulation of the true posterior and planted fields."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxkrig
from jaxkrig import field
from jaxkrig.field import _indirect
from jaxkrig.field.solve import _tiles
from tests.field.world import exponential, gaussian_field, scatter
from tests.support import KEY, mse

EVERY = scatter(8 + 4)
MATRIX = exponential(EVERY, EVERY, 1.5) + 0.1 * np.eye(12)
COVARIANCE = field.Exponential(1.5, 3.0) + field.Nugget(0.1)
COUNTS, SIZES = np.array([0, 0, 1, 3, 0, 2, 5, 1.0]), np.array([1, 2, 1, 4, 3, 2, 6, 1.0])
BELOW = np.array([1, 1, 0, 1, 1, -1, 0, 1])
KINDS = {
    "poisson": (COUNTS, {"family": "poisson", "exposure": SIZES}),
    "binomial": (COUNTS, {"family": "binomial", "trials": SIZES}),
    "censored": (COUNTS / 4, {"censored": BELOW, "measurement_error": 0.5}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_posterior_and_the_likelihood_are_those_of_importance_sampling(kind):
    values, options = KINDS[kind]
    model = field.fit(values, EVERY[:8], covariance=COVARIANCE, mean=-0.3, **options)
    u = np.random.default_rng(0).multivariate_normal(np.full(12, -0.3), MATRIX, 400_000)
    seen, new = u[:, :8], u[:, 8:]
    if kind == "poisson":
        each, new = stats.poisson.pmf(values, SIZES * np.exp(seen)), np.exp(new)
    elif kind == "binomial":
        each, new = stats.binom.pmf(values, SIZES, special.expit(seen)), special.expit(new)
    else:
        tails = special.ndtr(BELOW * (values - seen) / 0.5)
        each = np.where(BELOW == 0, stats.norm.pdf(values, seen, 0.5), tails)
    weights = each.prod(axis=1)
    mean = np.average(new, 0, weights)
    sd = np.sqrt(np.average((new - mean) ** 2, 0, weights))
    found = (model if kind == "censored" else model.rate()).predict(EVERY[8:])
    np.testing.assert_allclose((found.mean - mean) / sd, 0, atol=0.04)
    np.testing.assert_allclose(np.sqrt(found.variance), sd, 0.02 if kind != "poisson" else 0.1)
    assert model.summary().log_likelihood == pytest.approx(np.log(weights.mean()), abs=0.04)


POINTS = scatter(400, 3)
AMONG = exponential(POINTS, POINTS, 1.0, 1.0) + 0.1 * np.eye(400)


def test_limits_bias_neither_the_mean_nor_the_covariance_as_half_of_them_does():
    start, found = field.Exponential(1.0, 1.0) + field.Nugget(0.1), []
    for seed in range(6):
        amounts = np.exp(2 * gaussian_field(AMONG[:100, :100], seed))
        limit = np.quantile(amounts, 0.4)
        below = amounts < limit
        given = [(amounts, below & False), (np.maximum(amounts, limit), below)]
        for values, censored in [*given, (np.where(below, limit / 2, amounts), below & False)]:
            options = {"covariance": start, "learn": True, "transform": "log", "censored": censored}
            model = field.fit(values, POINTS[:100], **options)
            mean, variance = np.ravel(model.predict([[1e4, 1e4]]))
            spread = np.log1p(variance / mean**2)  # of a lognormal's logarithm
            found.append([np.log(mean) - spread / 2, np.log(spread) / 2])
    whole, censored, halved = np.reshape(found, (6, 3, 2)).mean(axis=0)
    assert (np.abs(censored - whole) < [0.08, 0.06]).all()
    assert (np.abs(halved - whole) > [0.16, 0.12]).all()


def test_many_counts_are_learned_from_tiles_and_kriged_from_neighbours(monkeypatch):
    monkeypatch.setattr(_tiles, "_TILE", 64)
    monkeypatch.setattr(_indirect, "_MOST_TOGETHER", 64)
    monkeypatch.setattr(field._fit, "MOST_WHOLE", 64)
    rng = np.random.default_rng(1)  # the field has the seed 0
    height, exposure = rng.normal(size=400), rng.uniform(1, 8, 400)
    rates = np.exp(gaussian_field(AMONG) + 0.5 * height)
    counts = rng.poisson(exposure * rates)
    given = {"family": "poisson", "exposure": exposure[:300], "covariates": height[:300]}
    model = field.fit(counts[:300], POINTS[:300], key=KEY, neighbours=30, **given)
    true = field.Exponential(1.0, 1.0) + field.Nugget(0.1)
    oracle = field.fit(counts[:300], POINTS[:300], covariance=true, **given)
    ours, best = (
        np.log(x.rate().predict(POINTS[300:], covariates=height[300:]).mean)
        for x in (model, oracle)
    )
    assert not model.exact and model.slopes[0] == pytest.approx(0.5, abs=0.1)
    # The oracle has the true covariance, and kriges from all the counts.
    assert mse(ours, np.log(rates[300:])) < 1.2 * mse(best, np.log(rates[300:]))
    new = model.per(exposure[300:])
    found = new.predict(POINTS[300:], covariates=height[300:])
    lower, upper = new.interval(found, 0.8)
    assert 0.76 < np.mean((lower <= counts[300:]) & (counts[300:] <= upper)) < 0.94
    draws = new.sample(POINTS[300:], 500, key=KEY, covariates=height[300:])
    assert (draws % 1 == 0).all() and draws.mean() == pytest.approx(found.mean.mean(), rel=0.03)


def test_counts_run_under_vmap_in_float32_and_are_saved(tmp_path):
    def fit(values):
        options = {"covariance": COVARIANCE, "family": "binomial", "trials": SIZES}
        return field.fit(values, EVERY[:8], **options)

    def chances(values):
        return fit(values).rate().predict(EVERY[8:]).mean

    both = eqx.filter_jit(jax.vmap(chances))(np.array([COUNTS, SIZES - COUNTS], "float32"))
    fit(COUNTS).per(5).save(tmp_path / "model")
    opened = jaxkrig.load(tmp_path / "model")
    found = opened.predict(EVERY[8:])
    np.testing.assert_allclose([both[0], 1 - both[1]], [found.mean / 5] * 2, atol=1e-3)
    with pytest.raises(ValueError, match=r"model.per\(trials\)"):
        opened.per(1).interval(found)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (COUNTS - 1, {"family": "poisson"}, "count is -1 at row 0"),
        (COUNTS / 2, {"family": "poisson"}, "count is 0.5 at row 2"),
        (COUNTS, {"family": "binomial"}, "3 successes in 1 trials at row 3"),
        (COUNTS, {"family": "poisson", "exposure": SIZES - 1}, "`exposure` is 0 at row 0"),
        (COUNTS, {"family": "binomial", "trials": SIZES + 0.5}, "`trials` is 1.5 at row 0"),
        (0 * COUNTS, {"family": "poisson"}, "is 0 at row 0 and in every other row"),
        (SIZES, {"family": "binomial", "trials": SIZES}, "is all of its trials at row 0"),
        (COUNTS, {"censored": True}, "is censored at row 0 and in every other row"),
        (COUNTS, {"censored": SIZES}, "`censored` is 2 at row 1"),
        (COUNTS, {"exposure": SIZES}, 'is for family="poisson"'),
        (COUNTS, {"family": "poisson", "transform": "log"}, "`transform` does not apply"),
        (COUNTS, {"family": "gamma"}, "`family`"),
    ],
)
def test_impossible_readings_are_refused_by_their_row(values, options, message):
    with pytest.raises(ValueError, match=message):
        field.fit(values, EVERY[:8], covariance=COVARIANCE, **options)
