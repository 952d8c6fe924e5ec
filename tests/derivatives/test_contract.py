"""Every derivative in the contract, against central differences.

Compiling is costly, so the calls take turns at the ways of taking a derivative, and only the
cheapest meet them all. The `slow` ones run once, with the suite's quick compiler, and the others
under --optimised. With --exhaustive too, every call meets every way, size and precision.
"""

import functools
import itertools
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxkrig
from jaxkrig.core.runtime import enable_x64

from .contract import BOTH, CALLS, FIRST, REFUSED, STEP
from .trial import Trial, batched, plainly, relative_errors

FORWARD, REVERSE = jax.jacfwd, jax.jacrev
WAYS = {
    1: [
        ((REVERSE,), jax.jit),
        ((REVERSE,), batched),
        ((FORWARD,), plainly),
        ((REVERSE,), plainly),
        ((FORWARD,), jax.jit),
        ((FORWARD,), batched),
    ],
    2: [
        ((FORWARD, FORWARD), jax.jit),
        ((REVERSE, FORWARD), jax.jit),
        ((REVERSE, REVERSE), jax.jit),
        ((REVERSE, FORWARD), plainly),
        ((FORWARD, REVERSE), jax.jit),
        ((REVERSE, FORWARD), batched),
    ],
}


def arguments(call, *offers):
    return tuple(name for name, offer in call.offers.items() if offer in offers)


def schedule(optimised, exhaustive):
    """The call, size, precision and way of each trial."""
    for turn, call in enumerate(CALLS):
        if not arguments(call, BOTH) or (call.slow == optimised and not exhaustive):
            continue
        if exhaustive:
            ways = WAYS[1] + WAYS[2]
            yield from itertools.product([call], call.sizes, ["float64", "float32"], ways)
            continue
        yield call, call.sizes[0], "float64", WAYS[2][turn % 6]
        if call.slow:
            if arguments(call, FIRST):
                yield call, call.sizes[-1], "float64", WAYS[1][turn % 6]
            continue
        yield call, call.sizes[-1], "float32", WAYS[1][turn % 6]
        if (call.page, call.name) == ("latent", "cv_loss"):
            yield call, call.sizes[-1], "float32", WAYS[2][1]
        if call.name == "log_likelihood":
            sizes, precisions = itertools.cycle(call.sizes), itertools.cycle(["float32", "float64"])
            yield from ((call, size, "float64", WAYS[1][0]) for size in call.sizes)
            yield from zip(itertools.repeat(call), sizes, precisions, WAYS[1][1:] + WAYS[2])


def pytest_generate_tests(metafunc):
    if "way" in metafunc.fixturenames:
        trials = list(schedule(*map(metafunc.config.getoption, ["optimised", "exhaustive"])))
        names = [
            "-".join(
                [call.page, call.name, str(size), dtype, *(f.__name__ for f in (*modes, wrap))]
            )
            for call, size, dtype, (modes, wrap) in trials
        ]
        metafunc.parametrize(("call", "size", "dtype", "way"), trials, ids=names)


@pytest.fixture(autouse=True)
def as_users_call(unchecked_annotations):
    yield
    jaxkrig.clear_caches()


def test_against_differences(call, size, dtype, way, monkeypatch):
    if dtype == "float32":  # the reference must be the same function, with float32's cutoffs
        eps = float(np.finfo(dtype).eps)
        monkeypatch.setattr("jaxkrig.kernel._covariances.epsilon", lambda _: eps)
    modes, wrap = way
    trial = Trial(call, size, arguments(call, *[BOTH, FIRST][: 3 - len(modes)]))
    function = trial.derivatives(modes, wrap)
    with enable_x64(dtype == "float64"):
        found = [np.asarray(x) for x in function(trial.origin.astype(dtype))]
    assert {x.dtype.name for x in found} == {dtype}
    if dtype == "float32":
        function = trial.derivatives([REVERSE][: len(modes) - 1], jax.jit)
    tolerance = call.tolerance if dtype == "float64" else max(0.03, 25 * call.tolerance)
    for order in range(len(modes)):
        expected = trial.differences(lambda steps, order=order: function(steps)[order])
        errors = relative_errors(found[order + 1], expected)
        assert (errors < tolerance).all(), (order + 1, trial.names, errors)


def listed(*offers):
    pairs = [(call, name) for call in CALLS for name in arguments(call, *offers)]
    names = [f"{call.page}-{call.name}-{name}" for call, name in pairs]
    return pytest.mark.parametrize(("call", "name"), pairs, ids=names)


@listed(FIRST, REFUSED)
def test_what_is_not_offered_raises(call, name):
    trial = Trial(call, call.sizes[0], [name])
    modes = [REVERSE, FORWARD][: 1 + (call.offers[name] == FIRST)]
    with pytest.raises(ValueError, match=r"no second derivative|no gradient"):
        jax.eval_shape(trial.derivatives(modes, plainly), trial.origin)


@listed(STEP)
def test_a_step_has_no_slope(call, name):
    trial = Trial(call, call.sizes[0], [name])
    function = trial.derivatives([FORWARD], jax.jit)
    assert not function(trial.origin)[1].any()
    assert not trial.differences(lambda steps: function(steps)[0]).any()


@pytest.mark.parametrize("page", sorted({call.page for call in CALLS}))
def test_the_manual_has_the_same_table(page):
    text = (Path(__file__).parents[2] / "docs" / f"{page}.md").read_text("utf-8")
    table = re.search(r"\| call \| in \| derivatives \|\n.*\n((?:\|.*\n)+)", text)[1]
    code, manual = functools.partial(re.findall, "`(.*?)`"), set()
    for _, calls, names, offer, _ in (row.split("|") for row in table.splitlines()):
        manual |= set(itertools.product(code(calls), code(names), [offer.strip().lower()]))
    calls = [call for call in CALLS if call.page == page]
    assert manual == {(call.name, *entry) for call in calls for entry in call.offers.items()}
