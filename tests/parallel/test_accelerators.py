"""Every family lowers for GPUs, and in float32 for TPUs, as a program that needs no host."""

import re

import jax
import numpy as np
import pytest

from jaxkrig import field, functional, hybrid, kernel, latent, multivariate, spectral
from jaxkrig.core.runtime import enable_x64
from jaxkrig.observation import Predictive
from tests.support import KEY

TIMES, SITES = 24, 12
INDEX = np.indices((TIMES, SITES)).reshape(2, -1)


def panel(family, y, sites):
    model = family.fit(y, sites, key=KEY)
    return model.predict(sites), model.forecast(2), model.fill()


def moving(y, sites):
    places = sites + y[..., None]
    models = kernel.fit(y, places), kernel.fit_optimal(y, places)
    return [model.predict(y[0], places[0], sites) for model in models]


def scattered(y, sites):
    times, points = y[..., 2].ravel(), sites[INDEX[1]]
    model = field.fit(y[..., 0].ravel(), points, key=KEY, times=times, neighbours=8, robust=False)
    found = model.predict(points, times=times)
    return found, model.interval(found)


PROGRAMS = {
    "field": scattered,
    "hybrid": lambda y, sites: panel(hybrid, y[..., 0], sites),
    "latent": lambda y, sites: panel(latent, y[..., 0], sites),
    "multivariate": lambda y, sites: panel(multivariate, y, sites),
    "functional": lambda y, sites: functional.fit(
        y[..., 0].ravel(), INDEX[1], INDEX[0], sites
    ).predict(sites, y[0, 0]),
    "kernel": lambda y, sites: moving(y[..., 0], sites),
    "spectral": lambda y, sites: spectral.fit(y).fill(),
}


def test_a_trace_in_double_precision_leaves_none_in_a_later_one():
    def learn(y, bounds):
        return jax.tree.leaves(Predictive.fit((y, y), y, y > 0, bounds))

    earlier = jax.make_jaxpr(learn)(np.ones((9, 5)), np.ones(2))  # alive to the end
    with enable_x64(False):
        text = jax.jit(learn).lower(np.ones((9, 5), "float32"), np.ones(2, "float32")).as_text()
    assert "f64" in str(earlier) and "xf64>" not in text


@pytest.mark.usefixtures("unchecked_annotations")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("family", PROGRAMS)
def test_lowering(family, dtype):
    shapes = (jax.ShapeDtypeStruct(shape, dtype) for shape in ((TIMES, SITES, 3), (SITES, 2)))
    program = jax.jit(lambda *data: jax.tree.leaves(PROGRAMS[family](*data)))
    with enable_x64(dtype == "float64"):
        platforms = ("cuda", "tpu") if dtype == "float32" else ("cuda",)
        exported = jax.export.export(program, platforms=platforms)(*shapes)
    text = exported.mlir_module()
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products and all("HIGHEST, HIGHEST" in product for product in products)
    assert not re.search(r"custom_call @\w*callback", text)
    assert ("xf64>" in text) == (dtype == "float64")
    assert {aval.dtype.name for aval in exported.out_avals} == {dtype}
