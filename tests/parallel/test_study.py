"""Monte Carlo studies in one process."""

import pickle
import threading
from types import SimpleNamespace

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkrig
from jaxkrig import FitWarning
from jaxkrig.core.linalg import eigh
from jaxkrig.core.runtime import enable_x64
from jaxkrig.core.storage import Saveable
from jaxkrig.parallel import _batches, _checkpoint
from tests.support import KEY, assert_close


def draw(key):
    x = jax.random.normal(key, (3,))
    return {"x": x, "positive": jnp.sum(x > 0)}


EXPECTED = jax.vmap(lambda i: draw(jax.random.fold_in(KEY, i)))(jnp.arange(23))


def assert_expected(results):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-14), results, EXPECTED)


@pytest.fixture
def runs(monkeypatch):
    """The first replicate of each batch that is run. Those in `runs.fatal` kill the study."""

    class Log(list):
        fatal = ()

    log, run = Log(), _batches.Batches.run

    def logged(self, numbers):
        if numbers[0] in log.fatal:
            raise KeyboardInterrupt
        log.append(numbers[0])
        return run(self, numbers)

    monkeypatch.setattr(_batches.Batches, "run", logged)
    monkeypatch.setattr(_batches, "cores", lambda: 1)
    return log


@pytest.mark.parametrize("batch_size", [None, 1, 7, 100])
def test_results_do_not_depend_on_the_batches(batch_size):
    assert_expected(jaxkrig.monte_carlo(draw, KEY, 23, batch_size))


@pytest.fixture
def accelerator(monkeypatch):
    """The CPU, taken for a GPU that has `accelerator.memory` bytes."""
    device = SimpleNamespace(platform="gpu", memory=10**9)
    device.memory_stats = lambda: {"bytes_limit": device.memory}
    monkeypatch.setattr(_batches, "device_in_use", lambda: device)
    return device


def test_an_accelerators_batches_shrink_to_fit_in_memory(runs, accelerator):
    accelerator.memory = 2 * 10**6
    jaxkrig.monte_carlo(lambda key: jnp.linalg.det(jax.random.normal(key, (100, 100))), KEY, 400)
    assert 1 < runs[1] <= 10**6 // 80_000


@pytest.mark.parametrize("stage", ["compiler", "device"])
def test_a_batch_is_halved_until_there_is_memory_for_it(stage, runs, accelerator, monkeypatch):
    compiled, most, message = _batches.Batches._compiled, [5], ["RESOURCE_EXHAUSTED: no room"]

    def limited(self, size):
        def refuse(*_):
            raise jax.errors.JaxRuntimeError(message[0])

        refuse.memory_analysis = lambda: None
        if size <= most[0]:
            return compiled(self, size)
        return refuse if stage == "device" else refuse()

    monkeypatch.setattr(_batches.Batches, "_compiled", limited)
    assert_expected(jaxkrig.monte_carlo(draw, KEY, 23, 20))
    assert runs[-5:] == [0, 5, 10, 15, 20]
    for size, text in ((0, "RESOURCE_EXHAUSTED: none fits"), (5, "INTERNAL: another fault")):
        most[0], message[0] = size, text
        with pytest.raises(jax.errors.JaxRuntimeError, match=text):
            jaxkrig.monte_carlo(draw, KEY, 23, 20)


def test_each_core_runs_a_batch_unless_they_could_deadlock(monkeypatch):
    monkeypatch.setattr(_batches, "cores", lambda: 3)
    meeting, run = threading.Barrier(3, timeout=60), _batches.Batches.run

    def workers(decompose):
        def fn(key):
            return decompose(jax.random.normal(key, (40, 30, 30)))[0].sum()

        return _batches.Batches(fn, KEY, 100, None, None).workers

    assert [workers(f) for f in (jnp.linalg.eigh, eigh, lambda x: jnp.linalg.qr(x[0]))] == [1, 3, 3]
    monkeypatch.setattr(_batches.Batches, "run", lambda *given: (meeting.wait(), run(*given))[1])
    assert_expected(jaxkrig.monte_carlo(draw, KEY, 23, 4))


def test_a_scope_of_precision_reaches_every_core():
    with enable_x64(False):
        found = jaxkrig.monte_carlo(jax.random.normal, KEY, 9, 2)
        assert_close(found[8], jax.random.normal(jax.random.fold_in(KEY, 8)), 1e-6)
    assert found.dtype == "float32"


def test_an_interrupted_study_resumes_and_another_is_refused(runs, tmp_path, monkeypatch):
    path = tmp_path / "study"
    runs.fatal = [10]
    with pytest.raises(KeyboardInterrupt):
        jaxkrig.monte_carlo(draw, KEY, 23, 5, checkpoint=path)
    saved, runs.fatal = path.read_bytes(), ()
    others = [
        (draw, jax.random.key(1), 23),
        (lambda key: draw(jax.random.split(key)[0]), KEY, 23),
    ]
    for other, differs in zip(others, ("key", "function"), strict=True):
        with pytest.raises(ValueError, match=f"another study: its {differs}"):
            jaxkrig.monte_carlo(*other, checkpoint=path)
    assert path.read_bytes() == saved
    assert_expected(jaxkrig.monte_carlo(draw, KEY, 23, 8, checkpoint=path))
    assert runs == [0, 5, 10, 18]

    # After an upgrade the program differs, and the study is known by its results.
    monkeypatch.setattr(_checkpoint, "_software", lambda: "newer")
    assert_expected(
        jaxkrig.monte_carlo(
            lambda key: jax.tree.map(jnp.copy, jax.jit(draw)(key)), KEY, 23, checkpoint=path
        )
    )
    with pytest.raises(ValueError, match="its function"):
        jaxkrig.monte_carlo(*others[1], checkpoint=path)


def test_failed_replicates_are_named_and_kept():
    x = np.asarray(EXPECTED["x"][:, 0])
    worst = np.argsort(x)[[0, 1, -1]]

    def fragile(key):
        own = draw(key)["x"][0]
        own = eqx.error_if(own, own > x.max() - 1e-9, "too large")
        return {
            "score": jnp.where(own < x.min() + 1e-9, jnp.inf, own),
            "status": jnp.abs(own - x[worst[1]]) < 1e-9,
        }

    with pytest.warns(FitWarning, match=rf"3 of 23 replicates failed: \{np.sort(worst).tolist()}"):
        results = jaxkrig.monte_carlo(fragile, KEY, 23, 8)
    assert np.isnan(results["score"][worst[2]])
    np.testing.assert_allclose(np.delete(results["score"], worst), np.delete(x, worst))


def test_keys_whose_draws_depend_on_the_batch_are_refused():
    with pytest.raises(ValueError, match="threefry"):
        jaxkrig.monte_carlo(draw, jax.random.key(0, impl="rbg"), 4)


def test_a_checkpoint_is_refused_if_only_a_callback_differs(tmp_path):
    def study(factor):
        def fn(key):
            x = jax.random.normal(key)
            return key, jax.pure_callback(lambda x: factor * x, x, x, vmap_method="sequential")

        return jaxkrig.monte_carlo(fn, KEY, 3, checkpoint=tmp_path / "study")

    np.testing.assert_array_equal(study(1)[1], study(1)[1])
    with pytest.raises(ValueError, match="its function differs"):
        study(2)


def test_whole_models_of_another_release_are_fitted_again(tmp_path, monkeypatch):
    class Model(eqx.Module, Saveable):
        parts: tuple

    def study(parts, scale=1.0):
        def replicate(key):
            x = jax.random.normal(key, (2, 3))
            return {"model": Model(parts(x)), "score": scale * x.sum()}

        return jaxkrig.monte_carlo(replicate, KEY, 4, 2, checkpoint=tmp_path / "study")

    def new_layout(x):
        return x**2, x, x.T

    old = study(lambda x: (x, x**2))
    monkeypatch.setattr(_checkpoint, "_software", lambda: "newer")
    for other in (lambda: study(new_layout, 2.0), lambda: study(lambda x: new_layout(x + 1))):
        with pytest.raises(ValueError, match="another study"):
            other()
    new = study(new_layout)
    chex.assert_trees_all_equal(
        (new["score"], new["model"].parts[1]), (old["score"], old["model"].parts[0])
    )


def test_a_checkpoint_is_extended_and_read_and_never_shortened(runs, tmp_path):
    path = tmp_path / "study"
    jaxkrig.monte_carlo(draw, KEY, 10, 5, checkpoint=path)
    assert_expected(jaxkrig.monte_carlo(draw, KEY, 23, 8, checkpoint=path))
    assert len(jaxkrig.monte_carlo(draw, KEY, 4, checkpoint=path)["x"]) == 4
    assert_expected(jaxkrig.read_checkpoint(path))
    assert runs == [0, 5, 10, 18]


def sample(key, size, scale=1):
    x = scale * jax.random.normal(key, (size,))
    return jaxkrig.Prediction(x, x.var()), [x.max()]


def test_designs_of_different_shapes_are_studies_of_their_own(runs, tmp_path):
    path, grid = tmp_path / "study", {"size": np.array([5, 2]), "scale": [1.0, 3.0]}
    jaxkrig.monte_carlo(sample, KEY, 3, 3, checkpoint=path, designs=[{"scale": 3.0, "size": 2}])
    study = jaxkrig.monte_carlo(sample, KEY, 4, 3, checkpoint=path, designs=grid)
    assert runs == [0, *[0, 3] * 3, 3]
    assert (list(study), study.names) == ([(5, 1), (5, 3), (2, 1), (2, 3)], ("size", "scale"))
    saved = jaxkrig.read_checkpoint(path)
    assert saved.designs() == study.designs()
    for size, scale in study:
        expected = scale * jax.random.normal(jax.random.fold_in(KEY, 3), (size,))
        assert_close(study[size, scale][0].mean[3], expected)
        assert_close(saved[size, scale][0]["mean"][3], expected)
        assert_close(saved[size, scale][1][0][3], expected.max())
    alone = pickle.loads(pickle.dumps(jaxkrig.monte_carlo(sample, KEY, 4, designs={"size": [5]})))
    assert_close(alone[5][0].mean, study[5, 1][0].mean)
    assert alone.designs() == [{"size": 5}]


@pytest.mark.parametrize(
    ("designs", "message"),
    [
        ([], "must map"),
        ({"size": []}, "must map"),
        ([3, 4], "must map"),
        ([{"size": 3}, {"scale": 1}], "same names"),
        ({"size": [3, 3]}, "twice"),
        ({"size": [{"a": 1}]}, "cannot label"),
        ({"size": [abs]}, "numbers, strings"),
    ],
)
def test_bad_designs_are_refused_before_any_work(designs, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        jaxkrig.monte_carlo(sample, KEY, 2, checkpoint=tmp_path / "study", designs=designs)
    assert not list(tmp_path.iterdir())


def test_a_numpy_competitor_sees_the_same_replicates(tmp_path):
    x = np.asarray(EXPECTED["x"])

    def study(competitor):
        return jaxkrig.monte_carlo(draw, KEY, 23, checkpoint=tmp_path / "a", postprocess=competitor)

    def median(found):
        if found["x"][0] == x[0, 0]:
            raise np.linalg.LinAlgError
        return {"theirs": np.median(found["x"]), "ours": found["positive"]}

    for _ in range(2):
        with pytest.warns(FitWarning, match=r"1 of 23 replicates failed: \[0\]"):
            results = study(median)
        assert_close(results["theirs"][1:], np.median(x[1:], axis=1))
        assert_close(results["ours"][1:], EXPECTED["positive"][1:])
    with pytest.raises(ValueError, match="its function differs"):
        study(lambda found: median(found) | {"theirs": 0.0})
    with pytest.raises(KeyError, match="misspelt"):
        study(lambda found: found["misspelt"])
    with pytest.raises(ValueError, match="the same form"):
        jaxkrig.monte_carlo(draw, KEY, 23, postprocess=lambda found: found["x"][found["x"] > 0])
