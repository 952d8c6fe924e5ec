import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import simpson
from scipy.interpolate import BSpline

from jaxkrig.core import spline_basis, spline_gram
from tests.support import assert_close


@pytest.mark.parametrize(("knots", "degree", "derivative"), [(0, 3, 0), (4, 3, 2), (3, 2, 1)])
def test_splines_and_their_integrals_match_scipy(knots, degree, derivative):
    edges = np.r_[[0] * degree, np.linspace(0, 1, knots + 2), [1] * degree]
    x = np.linspace(0, 1, 4001)
    expected = BSpline(edges, np.eye(knots + degree + 1), degree)(x, derivative)
    assert_close(spline_basis(jnp.asarray(x), knots, degree, derivative), expected, 1e-10)
    gram = simpson(expected[:, :, None] * expected[:, None], x=x, axis=0)
    assert_close(spline_gram(knots, degree, derivative), gram, 1e-9)
