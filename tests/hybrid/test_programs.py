"""What a user waits for: padding that changes nothing, and programs that stay few and small."""

import chex
import jax
import numpy as np
import pytest

from jaxkrig import hybrid
from jaxkrig.core.runtime import reusing
from jaxkrig.core.runtime.fast import _programs
from tests.hybrid.world import SITES, TIMES, fit
from tests.support import KEY, compilations

# A first fit and map take time in proportion to these. Raise one only with bench.waiting's figures.
MOST_PROGRAMS, MOST_OPERATIONS = 13, 13_300
MOST_TRACED = 32_000  # under `jit`, with the screening, the calibration and the accelerators' forms


def everything(model, world):
    results = {
        "predict": model.predict(world.targets),
        "fill": model.fill(),
        "forecast": model.forecast(4),
    }
    intervals = [model.interval(result, task=task) for task, result in results.items()]
    elsewhere = model.forecast(4, world.targets), model.sample(world.targets, 400, key=KEY)
    later = model.condition(world.truth[TIMES:, :SITES], start=TIMES).forecast(4)
    measured = model.withheld_error, model.flexibility, model.variance_shares
    return results, intervals, elsewhere, later, measured, model.sites


def test_padding_changes_no_result(world, model):
    with reusing():
        padded = fit(world.y, world.sites)
        found = everything(padded, world)
    assert all(np.greater(padded._posterior.anomalies.shape, (SITES, TIMES)))
    chex.assert_trees_all_close(found, everything(model, world), rtol=0, atol=1e-6)


def test_nearby_sizes_share_every_program(world):
    def job(times, sites):
        with reusing():
            model = fit(world.truth[:times, :sites], world.places[:sites])
            for task, result in (("fill", model.fill()), ("forecast", model.forecast(4))):
                assert model.interval(result, task=task)[0].shape[1] == sites
            assert model.predict(world.targets).mean.shape == (times, len(world.targets))

    job(TIMES, SITES)
    with compilations() as compiled:
        job(TIMES + 9, SITES + 3)
        job(TIMES - 5, 6)
    assert not compiled


@pytest.mark.usefixtures("unchecked_annotations")
def test_programs_do_not_grow(monkeypatch):
    def operations(jaxpr):
        inner = (getattr(x, "jaxpr", x) for e in jaxpr.eqns for x in jax.tree.leaves(e.params))
        return len(jaxpr.eqns) + sum(operations(x) for x in inner if hasattr(x, "eqns"))

    def job(y, sites, targets):
        model = hybrid.fit(y, sites, key=KEY, periods=(12,), metric="great_circle")
        return model.interval(model.predict(targets))

    shapes = (jax.ShapeDtypeStruct(shape, float) for shape in ((128, 48), (48, 2), (512, 2)))
    jax.clear_caches()  # a trace that was made for a CPU alone is smaller
    assert operations(jax.make_jaxpr(job)(*shapes).jaxpr) <= MOST_TRACED


def test_programs_stay_few_and_small(world, monkeypatch, caplog):
    def record(lowered, *options):
        sizes.append(lowered.as_text().count("= stablehlo."))
        return build(lowered, *options)

    sizes, build = [], jax.stages.Lowered.compile
    monkeypatch.setattr(jax.stages.Lowered, "compile", record)
    monkeypatch.setattr(_programs, "_HELD", {})
    monkeypatch.setenv("JAXKRIG_CACHE", "off")
    with reusing(), caplog.at_level("INFO", "jaxkrig"):
        model = fit(world.y, world.sites)
        model.interval(model.predict(world.targets))
    assert not caplog.records  # none was left to plain `jit`
    programs = [held for held in _programs._HELD.values() if held]
    assert 0 < len(programs) <= MOST_PROGRAMS
    assert 0 < sum(sizes) <= MOST_OPERATIONS
