"""The table of every derivative that the manual describes: the call, the argument and the order."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkrig import field, functional, kernel, latent, multivariate, spectral
from tests.support import with_gaps

BOTH, FIRST, REFUSED, STEP = "first and second", "first only", "refused", "0: a step"


class Call(NamedTuple):
    """`problem(size, rng)` gives the arguments' values, and a function of them for the results."""

    page: str
    name: str
    offers: dict[str, str]
    problem: Callable
    sizes: tuple[int, ...]
    tolerance: float  # in float64, where a descent's own precision limits that of differences
    step: float  # of those differences
    slow: bool  # whether XLA takes over a minute to optimise its second derivative


CALLS = []


def call(
    page,
    name,
    sizes,
    both="",
    first="",
    refused="",
    step="",
    tolerance=1e-5,
    stride=None,
    slow=False,
):
    listed = zip((BOTH, FIRST, REFUSED, STEP), (both, first, refused, step), strict=True)
    offers = {argument: offer for offer, names in listed for argument in names.split()}

    def register(problem):
        CALLS.append(
            Call(page, name, offers, problem, sizes, tolerance, stride or tolerance / 10, slow)
        )

    return register


def seed(rng):
    return jax.random.key(rng.integers(1000))


def halves(size, rng):
    return rng.permutation(size)[None] % 2 == 0


def panel(size, rng):
    data = latent.simulate(seed(rng), times=24, sites=size, noise=0.5)
    return {"y": np.asarray(data.y), "sites": np.asarray(data.sites)}


@call(
    "latent",
    "fit",
    (12, 15),
    "y sites covariates new_sites tau bandwidth gap_floor weights",
    slow=True,
)
def _(size, rng):
    given, first = panel(size, rng), halves(size, rng)
    given |= {"y": with_gaps(given["y"], 0.05), "covariates": rng.normal(size=(24, 1, 1))}
    given |= {"new_sites": given["sites"][:3], "weights": 0.2 + rng.random((size, size))}

    def results(new_sites, **arguments):
        model = latent.fit(**arguments, rank=2, partitions=first, smoother="linear")
        z = arguments["covariates"]
        future = model.forecast(1, order=1, covariates=z[:1])
        return model.signal, model.predict(new_sites, covariates=z), model.fill(), future

    return given | {"tau": 0.05, "bandwidth": 0.5, "gap_floor": 0.2}, results


@call("latent", "fit(bandwidth=None)", (13, 70), "y sites tau")
def _(size, rng):
    first = halves(size, rng)

    def results(y, sites, tau):
        options = {"rank": 2, "partitions": first, "lags": 1, "complete": True}
        model = latent.fit(y, 40 + 5 * sites, tau=tau, metric="great_circle", **options)
        return model.bandwidth, model.factors, model.eigenvalues[:2]

    return panel(size, rng) | {"tau": 2.0}, results


@call("latent", "fit(covariance=...)", (12,), "y covariance loadings", slow=True)
def _(size, rng):
    given, first = panel(size, rng), halves(size, rng)
    sites = given.pop("sites")

    def results(y, covariance, loadings):
        options = {"rank": 2, "partitions": first, "bandwidth": 0.5, "complete": True}
        model = latent.fit(y, sites, covariance=covariance, **options)
        found = model.noise_variance, model.covariance(sites, sites), model.forecast_coefficients()
        return found[:2], found[2] ** 2, latent.fit(y, sites, loadings=loadings, **options).signal

    stages = {"covariance": np.cov(given["y"].T), "loadings": rng.normal(size=(size, 2))}
    return given | stages, results


@call("latent", "cv_loss", (12, 17), "y sites tau bandwidth")
def _(size, rng):
    options = {"folds": np.arange(size) % 3, "partitions": halves(size, rng), "complete": True}
    given = panel(size, rng) | {"tau": 0.1, "bandwidth": 0.4}
    return given, lambda **arguments: latent.cv_loss(**arguments, rank=2, **options)


def tuning(**search):
    def problem(size, rng):
        key, given = seed(rng), panel(size, rng)
        given["y"] = given["y"] + rng.normal(size=given["y"].shape)  # so that a penalty helps

        def results(y, sites):
            options = {"rank": 2, "partitions": 1, "cv_partitions": 1, "complete": True}
            model = latent.tune(y, sites, key=key, **options, **search)
            return model.tau, model.bandwidth

        return given, results

    return problem


call("latent", "tune", (24,), "y sites", tolerance=2e-3, slow=True)(tuning(folds=3))
call("latent", 'tune(search="holdout")', (30,), "y sites", slow=True)(tuning(search="holdout"))


def cube(size, rng, times=20):
    data = multivariate.simulate(seed(rng), times=times, sites=size, variables=3)
    return {"y": np.asarray(data.y), "sites": np.asarray(data.sites)}


@call("multivariate", "fit", (18, 21), "y sites covariates new_sites penalty", slow=True)
def _(size, rng):
    given, first = cube(size, rng), halves(size, rng)
    given |= {"covariates": rng.normal(size=(20, 1, 1)), "new_sites": 0.5 * given["sites"][:3]}

    def results(new_sites, **arguments):
        options = {"ranks": (2, 2), "partitions": first, "knots": 0, "complete": True}
        model, z = multivariate.fit(**arguments, **options), arguments["covariates"]
        future = model.forecast(1, covariates=z[:1])
        return model.signal, model.predict(new_sites, covariates=z), future

    return given | {"penalty": 1e-3}, results


@call("multivariate", "fit(...).fill", (12,), "y bandwidth", slow=True)
def _(size, rng):
    given, first = cube(size, rng), halves(size, rng)

    def results(y, bandwidth):
        options = {"ranks": (1, 2), "partitions": first, "knots": 0, "penalty": 1e-3}
        model = multivariate.fit(
            y, given["sites"], smoother="constant", bandwidth=bandwidth, **options
        )
        return model.fill(), model.predict(0.5 * given["sites"][:3])

    return {"y": with_gaps(given["y"], 0.1), "bandwidth": 0.5}, results


@call("multivariate", 'fit(dynamics="arima")', (12,), "y", tolerance=2e-3, slow=True)
def _(size, rng):
    given, first = cube(size, rng, times=40), halves(size, rng)

    def results(y):
        options = {"ranks": (1, 1), "partitions": first, "knots": 0, "complete": True}
        model = multivariate.fit(
            y, given["sites"], dynamics="arima", arima_order=(1, 0, 0), **options
        )
        return model.arima.coefficients

    return {"y": given["y"]}, results


@call("multivariate", "cv_loss", (18, 23), "y sites penalty")
def _(size, rng):
    options = {"folds": np.arange(size) % 3, "partitions": halves(size, rng), "complete": True}
    options |= {"ranks": (2, 2), "knots": 0}
    given = cube(size, rng) | {"penalty": 1e-3}
    return given, lambda **arguments: multivariate.cv_loss(**arguments, **options)


def curves(size, rng):
    data = functional.simulate(seed(rng), sites=size, readings=8, new_sites=3)
    given = {name: np.asarray(getattr(data, name)) for name in ("values", "times", "sites")}
    options = {"site_index": np.asarray(data.site_index), "knots": (0, 0), "components": 2}
    options["time_range"] = (-0.01, 1.01)
    return given | {"max_distance": 1.5, "new_sites": np.asarray(data.new_sites)}, options


TIMES = np.array([0.2, 0.5, 0.9])


@call("functional", "fit(refine=False)", (60, 67), "values times sites max_distance", slow=True)
def _(size, rng):
    given, options = curves(size, rng)

    def results(new_sites, **arguments):
        model = functional.fit(**arguments, **options, refine=False)
        shapes = model.mean(TIMES), model.components(TIMES), model.nugget_covariance(TIMES, 0.3)
        omega = model.weighted_covariance(TIMES, 0.3)
        return shapes, omega, model.spatial_covariance(TIMES), model.noise_variance

    return given, results


@call(
    "functional",
    "fit(refine=False).predict",
    (60,),
    both="values times",
    first="sites new_sites max_distance",
    slow=True,
)
def _(size, rng):
    given, options = curves(size, rng)

    def results(new_sites, **arguments):
        model = functional.fit(**arguments, **options, refine=False)
        return model.predict(new_sites, TIMES, neighbours=5)

    return given, results


@call("functional", "fit", (60,), refused="times sites max_distance")
def _(size, rng):
    given, options = curves(size, rng)
    return given, lambda new_sites, **arguments: functional.fit(**arguments, **options).variances


@call("functional", "model.condition", (60,), "values times sites new_sites")
def _(size, rng):
    given, options = curves(size, rng)
    fitted = functional.fit(**{k: x for k, x in given.items() if k != "new_sites"}, **options)

    def results(values, times, sites, new_sites, max_distance):
        model = jax.tree.map(lambda x: x.astype(values.dtype) if x.dtype == float else x, fitted)
        model = model.condition(values, options["site_index"], times, sites)
        return model.predict(new_sites, TIMES, neighbours=5), model.smooth(TIMES, neighbours=5)

    return given, results


def moving(size, rng):
    data = kernel.simulate(seed(rng), times=16, slots=size)
    y, places = np.asarray(data.y), np.asarray(data.locations)
    return {"y": y, "locations": places, "new_locations": places[0, :3], "bandwidth": 0.25}


@call(
    "kernel",
    "fit",
    (9, 12),
    both="y locations new_locations bandwidth mean_bandwidth lag_bandwidths ridge",
    step="threshold",
    slow=True,
)
def _(size, rng):
    def results(y, locations, new_locations, lag_bandwidths, **arguments):
        options = {"landmarks": 9, "refine": False, "lag_bandwidths": {1: lag_bandwidths}}
        model = kernel.fit(y, locations, **arguments, **options)
        estimate = model.predict(y[-1], locations[-1], new_locations, 1)
        return estimate, model.covariance(new_locations, new_locations), model.mean(new_locations)

    scalars = {"mean_bandwidth": 0.3, "lag_bandwidths": 0.35, "ridge": 0.05, "threshold": 1e-3}
    return moving(size, rng) | scalars, results


@call(
    "kernel",
    'fit(structure="anisotropic")',
    (9, 14),
    both="y bandwidth",
    first="locations new_locations weights",
    slow=True,
)
def _(size, rng):
    def results(y, locations, new_locations, bandwidth, weights):
        options = {"structure": "anisotropic", "bandwidth": bandwidth, "weights": weights}
        return kernel.fit(y, locations, **options).predict(y[-1], locations[-1], new_locations)

    return moving(size, rng) | {"weights": np.array([[1.5, 0.3], [0.3, 1.0]])}, results


@call("kernel", "fit_optimal", (9, 11), "y locations new_locations bandwidth")
def _(size, rng):
    def results(y, locations, new_locations, bandwidth):
        model = kernel.fit_optimal(y, locations, bandwidth=4 * bandwidth, neighbours=1)
        return model.predict(y[-1], locations[-1], new_locations)

    return moving(size, rng), results


@call("kernel", "cv_loss", (9, 13), "y locations bandwidth")
def _(size, rng):
    def results(new_locations, **arguments):
        return kernel.cv_loss(**arguments, landmarks=9, folds=np.arange(16) % 3 - 1)

    return moving(size, rng), results


@call("kernel", "cv_loss(refit=True)", (9,), "y locations bandwidth", slow=True)
def _(size, rng):
    def results(new_locations, **arguments):
        return kernel.cv_loss(**arguments, landmarks=6, refit=True, folds=2)

    return moving(size, rng), results


@call("spectral", "fit", (4, 7), "x bandwidth")
def _(size, rng):
    x = np.asarray(spectral.simulate(seed(rng), shape=(10, 6), series=size, rank=1).x)

    def results(x, bandwidth):
        model = spectral.fit(x, rank=1, bandwidth=bandwidth, max_lag=2, standardise=True)
        return model.fill(), model.eigenvalues

    return {"x": with_gaps(x, 0.05), "bandwidth": 2.4}, results


@call("spectral", "fit(...).forecast", (4, 5), "x", slow=True)
def _(size, rng):
    x = np.asarray(spectral.simulate(seed(rng), shape=(14, 6), series=size, rank=1).x)
    x = x.cumsum(axis=0)  # so that the forecast is more than the mean

    def results(x):
        model = spectral.fit(x, rank=2, bandwidth=2, complete=True)
        densities = model.spectral_density.real, model.common_density.imag, model.filter
        shares = model.common_share, model.eigenvectors.real, model.eigenvalue_growth()[1:]
        return (
            model.forecast(1, order=1),
            model.shocks,
            model.impulse_responses(1),
            densities,
            shares,
        )

    return {"x": x}, results


def survey(size, rng):
    points, z = rng.random((size, 2)), rng.normal(size=(size, 1))
    truth = np.exp(-np.linalg.norm(points[:, None] - points, axis=2) / 0.3) + 0.2 * np.eye(size)
    values = z[:, 0] + np.linalg.cholesky(truth) @ rng.normal(size=size)
    given = {"values": values, "points": points, "covariates": z, "measurement_error": 0.1}
    return given | {"covariance": np.array([1.0, 0.3, 0.2, 0.5, 0.1])}


SURVEY = "covariance values points covariates measurement_error"


@call("field", "log_likelihood", (50, 75, 155, 30), SURVEY)
def _(size, rng):
    def results(covariance, **data):
        sill, major, minor, turn, nugget = covariance
        covariance = field.Exponential(sill, (major, minor), 60 * turn) + field.Nugget(nugget)
        return field.log_likelihood(covariance, **data)

    return survey(size, rng), results


@call("field", "log_likelihood(neighbours=10)", (50, 33), SURVEY)
def _(size, rng):
    def results(covariance, points, **data):
        sill, scale, _, smoothness, nugget = covariance
        covariance = field.Matern(sill, 500 * scale, smoothness=0.3 + smoothness)
        options = {"points": 40 + 5 * points, "neighbours": 10, "metric": "great_circle"}
        return field.log_likelihood(covariance + field.Nugget(nugget), **data, **options)

    return survey(size, rng), results


@call("field", "fit(covariance=...)", (50, 31), SURVEY + " new_points", slow=True)
def _(size, rng):
    given = survey(size, rng)

    def results(covariance, new_points, **data):
        sill, major, minor, share, nugget = covariance
        covariance = field.Matern(sill, major, smoothness=2.5) + field.Gaussian(share, minor)
        model = field.fit(**data, covariance=covariance + field.Nugget(nugget))
        new = model.predict(new_points, covariates=jnp.ones_like(new_points[:, :1]))
        return new, model.leave_one_out(), model.slopes

    return given | {"new_points": given["points"][:3]}, results


@call(
    "field", 'fit(family="poisson")', (20,), "covariance points exposure", tolerance=1e-4, slow=True
)
def _(size, rng):
    given, counts = survey(size, rng), rng.poisson(3, size)

    def results(covariance, points, exposure):
        sill, scale, *_, nugget = covariance
        covariance = field.Exponential(sill, scale) + field.Nugget(nugget)
        model = field.fit(
            counts, points, covariance=covariance, family="poisson", exposure=exposure
        )
        return model.predict(given["points"][:3] + 0.05)

    wanted = {name: given[name] for name in ("covariance", "points")}
    return wanted | {"exposure": 1 + rng.random(size)}, results


@call(
    "field",
    "fit(learn=True)",
    (75, 50),
    both="values points covariates measurement_error",
    tolerance=2e-3,
    stride=2e-3,  # the parameters have seven digits
)
def _(size, rng):
    def results(covariance, **data):
        start = field.Exponential(1.0, 0.5) + field.Nugget(0.1)
        model = field.fit(**data, covariance=start, learn=True)
        return jax.tree.leaves(model.covariance), model.slopes

    return survey(size, rng), results


@call("field", "log_likelihood(restricted=False)", (30,), "covariance values covariates", slow=True)
def _(size, rng):
    given = survey(size, rng)
    points, _ = given.pop("points"), given.pop("measurement_error")

    def results(covariance, **data):
        covariance = field.Exponential(*covariance[:2]) + field.Nugget(covariance[-1])
        return field.log_likelihood(covariance, points=points, **data, restricted=False)

    return given, results


@call("kernel", "model.covariance_band", (9,), "y bandwidth", slow=True)
def _(size, rng):
    given = moving(size, rng)
    locations, places = given.pop("locations"), given.pop("new_locations")

    def results(y, bandwidth):
        options = {"landmarks": 9, "refine": False, "center": False, "step_levels": False}
        model = kernel.fit(y, locations, bandwidth=bandwidth, **options)
        return model.covariance_band(places, places)

    return given, results


@call("functional", "model.region_means", (60,), "values", slow=True)
def _(size, rng):
    given, options = curves(size, rng)
    options |= {name: given[name] for name in ("times", "sites", "max_distance")}
    options |= {"regions": np.arange(size) % 2, "refine": False}

    def results(values):
        return functional.fit(values, **options).region_means(TIMES) ** 2  # the means are linear

    return {"values": given["values"]}, results
