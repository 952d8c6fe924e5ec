"""Effects bend and interact where they were planted so, and nowhere else."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxkrig
from jaxkrig import plot
from tests.field.test_learned import EVERY, KNOWN, TRUTH
from tests.support import mse

RNG = np.random.default_rng(4)
TABLE = pd.DataFrame(EVERY, columns=["x", "y"]).assign(
    height=RNG.uniform(-2, 2, len(EVERY)),
    wind=RNG.uniform(-2, 2, len(EVERY)),
    soil=RNG.choice(["clay", "sand"], len(EVERY)),
)
LINES = TRUTH + TABLE.wind / 2 + (TABLE.soil == "sand")
CURVE = np.exp(-(TABLE.height**2))
PLACES = TABLE[KNOWN:]


def fit(values, **options):
    table = TABLE.assign(v=values)[:KNOWN]
    return jaxkrig.fit(table, "v", covariates=["height", "wind", "soil"], **options)


def error(model, truth):
    return mse(model.predict(PLACES).estimate.values, truth.values[KNOWN:])


def test_straight_effects_stay_straight():
    model = fit(LINES)
    effects = model.effects().set_index("covariate")
    wind, soil = effects.loc["wind"], effects.loc["soil"].set_index("value").estimate
    slope = model.estimator.slopes[1]
    line = slope * (wind.value.astype(float) - TABLE.wind[:KNOWN].mean())
    np.testing.assert_allclose(wind.estimate, line, atol=1e-9)
    assert slope == pytest.approx(0.5, abs=0.05) and "spline" not in model.summary().methods
    error = model.summary().coefficients.std_error["wind"] * abs(line / slope)
    np.testing.assert_allclose(wind.std_error, error, 0.02)
    assert soil["sand"] - soil["clay"] == pytest.approx(1, abs=0.1)


def test_a_curve_is_found_shown_and_saved_and_stays_tame(tmp_path):
    truth = LINES + 2 * CURVE
    model = fit(truth)
    assert error(model, truth) < min(
        0.3 * error(fit(truth, curved=False), truth), 1.5 * error(fit(LINES), LINES)
    )
    curve = model.effects().query("covariate == 'height'")
    planted = 2 * (np.exp(-(curve.value.astype(float) ** 2)) - CURVE[:KNOWN].mean())
    assert np.abs(curve.estimate - planted).max() < 0.3
    edge, beyond = (model.predict(PLACES.assign(height=x)).estimate for x in (2, 4))
    assert abs(beyond - edge).max() < 0.3
    summary = model.summary()
    assert all(np.isfinite(model.summary().aic) for _ in range(8))  # rounding differs by run
    assert "splines were added for height" in summary.methods
    assert summary.coefficients.estimate["wind"] == pytest.approx(0.5, abs=0.1)
    axes = plot.effects(model, axes=Figure().subplots(3))
    np.testing.assert_array_equal(axes[0].lines[-1].get_ydata(), curve.estimate)
    model.save(tmp_path / "model")
    pd.testing.assert_frame_equal(jaxkrig.load(tmp_path / "model").effects(), model.effects())


def test_an_interaction_is_found():
    truth = LINES + np.maximum(TABLE.height, 0) * np.maximum(TABLE.wind, 0)
    model = fit(truth)
    assert error(model, truth) < 0.5 * error(fit(truth, curved=False), truth)
    assert "height × wind" in model.summary().methods
