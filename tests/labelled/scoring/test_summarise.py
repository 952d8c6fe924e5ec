"""The table of a study, against the plain formulas and against repeated studies."""

import numpy as np
import pytest

import jaxkrig
from tests.support import assert_close

RNG = np.random.default_rng(0)


def test_each_column_and_a_failed_replicate():
    estimate, truth = RNG.normal(size=(2, 50))
    status, wide = np.arange(50) == 7, np.where(np.arange(50) == 9, np.nan, 1.0)[:, None] * [1, 2]
    results = {"slope": {"estimate": estimate, "truth": truth, "std_error": np.ones(50)}}
    table = jaxkrig.summarise(
        results | {"wide": wide, "rate": truth > 0, "status": status}, {"wide": [1, 3]}, level=0.95
    )
    assert list(table.index) == ["rate", "slope", "wide[0]", "wide[1]"]
    assert (table["replicates"] == 48).all() and (table["failed"] == 2).all()
    estimate, truth = np.delete(estimate, [7, 9]), np.delete(truth, [7, 9])
    error = estimate - truth
    expected = estimate.mean(), estimate.std(ddof=1), error.mean(), np.sqrt(np.mean(error**2))
    assert_close(table.loc["slope", ["mean", "sd", "bias", "rmse"]].to_numpy(), expected)
    assert_close(table.loc["slope", "cover"], np.mean(abs(error) < 1.959964))
    assert_close(table.loc["rate", "mean"], np.mean(truth > 0))
    assert table["bias"].tolist()[2:] == [0, -1] and np.isnan(table.loc["rate", "bias"])


def test_standard_errors_are_the_spread_between_studies():
    x = RNG.exponential(size=(400, 500))
    table = jaxkrig.summarise({"estimate": x, "lower": x - 0.5, "upper": x + 0.5}, 0.8)
    for name in ("mean", "bias", "rmse", "cover"):
        assert 0.9 < table[f"{name}_se"].mean() / table[name].std() < 1.1


def test_designs_label_the_rows_and_may_set_the_truth():
    study = jaxkrig.Study(["n", "kind"])
    study.update({(2, "a"): np.full(4, 5.0), (3, "b"): np.full(6, np.nan)})
    table = jaxkrig.summarise(study, lambda n, kind: n)
    assert table.index.names == ["n", "kind", "quantity"]
    assert table.loc[(2, "a", "value"), "bias"] == 3
    assert table.loc[(3, "b", "value"), ["replicates", "failed"]].tolist() == [0, 6]


@pytest.mark.parametrize(
    ("results", "options", "message"),
    [
        ({"a": np.ones(3)}, {"truth": {"b": 1}}, r"among the quantities \['a'\]"),
        ({"a": np.ones(3), "b": np.ones(3)}, {"truth": 1}, "among the quantities"),
        (np.ones((3, 2)), {"truth": [1, 2, 3]}, r"its shape, \(2,\)"),
        ({"a": np.ones(3), "b": np.ones(4)}, {}, "first axis is the replicate"),
        ({"status": np.zeros(3)}, {}, "no quantity"),
        (np.ones(3), {"level": 90}, "between 0 and 1"),
    ],
)
def test_refusals(results, options, message):
    with pytest.raises(ValueError, match=message):
        jaxkrig.summarise(results, **options)
