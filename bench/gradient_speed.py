"""What a gradient costs beside its function: python -m bench.gradient_speed"""

import jax
import jax.numpy as jnp

from jaxkrig import field, functional, kernel, latent, multivariate, spectral

from .measure import describe_machine, print_table, seconds

KEY = jax.random.key(0)


def losses():
    """Each job's name, and its loss as a function of one parameter near 1."""
    panel = latent.simulate(KEY, times=200, sites=100)
    options = {"key": KEY, "rank": 3, "bandwidth": 0.2, "complete": True}
    yield "latent, 200 × 100", lambda x: latent.cv_loss(panel.y, panel.sites, tau=x, **options)

    cube = multivariate.simulate(KEY, times=120, sites=100, variables=10)
    options = {"key": KEY, "ranks": (3, 2), "complete": True}
    yield (
        "multivariate, 120 × 100 × 10",
        lambda x: multivariate.cv_loss(cube.y, cube.sites, penalty=1e-4 * x, **options),
    )

    moving = kernel.simulate(KEY, times=100, slots=30)
    yield (
        "kernel, 100 × 30",
        lambda x: kernel.cv_loss(moving.y, moving.locations, bandwidth=0.15 * x),
    )

    curves = functional.simulate(KEY, sites=300)

    def kriged(x):
        options = {"knots": (3, 3), "components": 3, "refine": False, "max_distance": 2.0}
        model = functional.fit(*curves[:3], x * curves.sites, **options)
        return jnp.mean(model.predict(curves.new_sites, curves.times[:5]).mean ** 2)

    yield "functional, 300 sites", kriged

    lattice = spectral.simulate(KEY, shape=(20, 12, 12), series=20).x

    def common(x):
        model = spectral.fit(lattice, rank=2, bandwidth=2.5 * x, max_lag=3, complete=True)
        return jnp.mean(model.signal**2)

    yield "spectral, 20 × 12 × 12 × 20", common

    points = jax.random.uniform(KEY, (1000, 2))
    values = field.simulate(KEY, field.Exponential(1.0, 0.2) + field.Nugget(0.1), points)
    for term in field.Exponential, field.Matern:
        yield (
            f"field, {term.__name__}, 1,000 points",
            lambda x, term=term: field.log_likelihood(
                term(1.0, 0.2 * x) + field.Nugget(0.1), values, points
            ),
        )


def row(name, loss):
    times = []
    for function in jax.jit(loss), jax.jit(jax.grad(loss)):
        function(1.0).block_until_ready()
        times.append(seconds(lambda function=function: function(1.0).block_until_ready(), 15))
    return [name, *(f"{1000 * spent:.1f} ms" for spent in times), f"{times[1] / times[0]:.1f}"]


if __name__ == "__main__":
    describe_machine()
    print_table(["job", "value", "gradient", "ratio"], (row(*job) for job in losses()))
