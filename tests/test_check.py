"""The check of an accelerator, with the CPU in its place."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxkrig import check, latent
from jaxkrig.core.runtime import _device
from tests.support import KEY


@pytest.mark.parametrize(
    ("run", "verdict"),
    [
        (lambda x: (jnp.sin(x), jnp.array(0)), "agrees"),
        (lambda x: (jnp.sin(x) + 0.1 * (x.dtype == "float32"), jnp.array(0)), "results differ"),
        (lambda x: (jnp.sin(x) / (x.dtype == "float64") * 1, jnp.array(0)), "results differ"),
        (lambda x: (jnp.sin(x), jnp.array(1)), "status "),
    ],
)
def test_the_report_and_the_exit_code(run, verdict, monkeypatch, capsys):
    monkeypatch.setattr(check._report, "clear_caches", lambda: None)
    monkeypatch.setitem(
        check.PROBLEMS, "toy", check.SampleProblem("9", lambda: (np.arange(9.0),), run)
    )
    assert check.main(["toy"]) == (verdict != "agrees")
    report = capsys.readouterr().out
    assert verdict in report and "no accelerator" in report


def test_an_unknown_family_is_refused(capsys):
    with pytest.raises(SystemExit):
        check.main(["kriging"])
    assert "Choose from hybrid, field" in capsys.readouterr().err


def test_a_real_family_agrees_in_the_two_precisions():
    found = check.compare(check.PROBLEMS["spectral"], jax.devices()[0], "float32")
    assert not found.fault and 0 < found.difference < 1e-4


def test_a_tpu_refuses_float64_and_takes_float32(monkeypatch):
    monkeypatch.setattr(_device, "device_in_use", lambda: SimpleNamespace(platform="tpu"))
    y, sites = (np.random.default_rng(0).random(shape) for shape in ((13, 9), (9, 2)))

    def shape(y, sites):
        return jax.eval_shape(
            lambda *data: latent.fit(*data, key=KEY, complete=True).signal, y, sites
        )

    with pytest.raises(ValueError, match=r"TPU cannot run jaxkrig in float64.*jax_enable_x64"):
        shape(y, sites)
    assert shape(y.astype("float32"), sites.astype("float32")).dtype == "float32"
