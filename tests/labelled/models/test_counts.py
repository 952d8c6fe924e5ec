"""Tables of counts and of values at detection limits."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxkrig
from jaxkrig import field
from jaxkrig.labelled.models import read_for
from tests.field.world import POINTS, TARGETS, VALUES
from tests.support import mse

COVARIANCE = field.Exponential(0.5, 3.0) + field.Nugget(0.05)
RNG = np.random.default_rng(0)
PEOPLE, RATES = RNG.integers(50, 500, len(POINTS)), np.exp(VALUES / 2 - 6)
TABLE = pd.DataFrame(POINTS, columns=["x", "y"]).assign(
    people=PEOPLE, cases=RNG.poisson(PEOPLE * RATES)
)
PLACES = pd.DataFrame(TARGETS, columns=["x", "y"]).assign(people=PEOPLE[: len(TARGETS)])
OPTIONS = {"family": "poisson", "exposure": "people", "covariance": COVARIANCE}


@pytest.fixture(scope="module")
def model():
    return jaxkrig.fit(TABLE, **OPTIONS)


def test_a_new_count_has_its_own_exposure_and_the_rate_needs_none(model):
    counts, rates = model.predict(PLACES), model.rate().predict(PLACES[["x", "y"]])
    np.testing.assert_allclose(counts.estimate, PLACES.people * rates.estimate)
    expected = counts.estimate + (PLACES.people.values * rates.std_error) ** 2
    np.testing.assert_allclose(counts.std_error**2, expected)
    draws = model.sample(PLACES, 2000)
    np.testing.assert_allclose((draws <= counts.upper).mean("sample"), 0.96, atol=0.03)
    with pytest.raises(ValueError, match=r"Add 'people' to `places`.*model.rate\(\)"):
        model.predict(PLACES[["x", "y"]])
    with pytest.raises(ValueError, match="`exposure` is 0 at site 0"):
        model.predict(PLACES.assign(people=0))
    with pytest.raises(ValueError, match="count is -1 at site 7"):
        jaxkrig.fit(TABLE.assign(cases=TABLE.cases.mask(TABLE.index == 7, -1)), **OPTIONS)


def test_counts_are_averaged_filled_scored_and_saved(model, tmp_path):
    mask = xr.DataArray(np.ones((5, 5), bool), {"y": np.arange(2.0, 7), "x": np.arange(2.0, 7)})
    draws, mean = model.rate().sample(mask, 2000).mean(["x", "y"]), model.average(mask)
    assert mean.estimate.item() == pytest.approx(draws.mean().item(), rel=0.02)
    assert mean.std_error.item() == pytest.approx(draws.std().item(), rel=0.2)
    np.testing.assert_array_equal(model.fill().estimate, TABLE.cases)
    smoothed, raw = model.rate().fill(), TABLE.cases / TABLE.people
    assert mse(smoothed.estimate.values, RATES) < 0.8 * mse(raw.values, RATES)
    assert 0.8 < np.mean((smoothed.lower <= RATES) & (smoothed.upper >= RATES)) < 0.99
    residuals = model.residuals()
    assert 0.7 < residuals.z.std() < 1.4 and 0.4 < residuals.pit.mean() < 0.6
    assert "Poisson with the exposure people" in model.summary().methods
    scores = jaxkrig.cross_validate(TABLE, folds=3, **OPTIONS)
    assert (scores.crps["field"] < 0.8 * scores.crps["naive"]) and 0.8 < scores.cover["field"] < 1
    model.save(tmp_path / "model")
    again = jaxkrig.load(tmp_path / "model").condition(TABLE)
    xr.testing.assert_allclose(again.predict(PLACES), model.predict(PLACES))


LEAD = TABLE[["x", "y"]][:4].assign(lead=[0.5, 1.5, 9.0, np.nan])
MARKED = {
    "text": (LEAD.assign(lead=["<0.5", "1.5", "> 9", ""]), {}),
    "commas": (LEAD.assign(lead=["≤ 0,5", "1,5", ">=9", None]), {}),
    "signs": (LEAD.assign(remark=["<", None, ">", "<"]), {"censored": "remark"}),
    "numbers": (LEAD.assign(flag=[1, 0, -1, 0]), {"censored": "Flag"}),
    "dataset": (LEAD.assign(flag=[1, 0, -1, 0]).to_xarray(), {"censored": "flag", "value": "lead"}),
}


@pytest.mark.parametrize("form", MARKED)
def test_limits_are_read_from_the_values_or_from_flags(form):
    found = read_for(MARKED[form][0], "field", **MARKED[form][1])
    np.testing.assert_array_equal(found.values[0], LEAD.lead)
    assert found.censored[:, 0].tolist() == [1, 0, -1, 0]


def test_flags_follow_their_variable_in_a_long_table_and_odd_ones_are_refused():
    long = pd.concat([LEAD[:2].assign(element=x, flag=[x == "Pb", False]) for x in ("Pb", "Zn")])
    found = read_for(long, "field", value=["Pb", "Zn"], censored="flag")
    assert found.censored.tolist() == [[1, 0], [0, 0]]
    assert read_for(LEAD, "field").censored is None
    with pytest.raises(ValueError, match="'remark' has the entry 'E'"):
        read_for(LEAD.assign(remark=["<", "E", "", ""]), "field", censored="remark")


def test_a_value_below_its_limit_is_filled_in_below_it():
    amounts, limit = np.exp(VALUES / 2), np.exp(np.quantile(VALUES, 0.3) / 2)
    text = [f"<{limit}" if x < limit else str(x) for x in amounts]
    model = jaxkrig.fit(TABLE[["x", "y"]].assign(lead=text), covariance=COVARIANCE, transform="log")
    filled, below = model.fill(), amounts < limit
    np.testing.assert_allclose(filled.estimate[~below], amounts[~below])
    assert (filled.estimate[below] < limit).all() and (filled.std_error[below] > 0).all()
    assert model.residuals().z.isna().tolist() == below.tolist()
    assert f"{below.sum()} values counted as censored" in model.summary().methods
