"""XLA's options for a CPU program that would take longer to optimise than to run.

Products and factorisations come from libraries, so they are as fast at any effort.
"""

import functools

import jax

# Past these sizes of array, optimising saves more time than it takes: in loops, and anywhere.
_MOST_IN_LOOPS, _MOST_ANYWHERE = 2**15, 2**24


def compiler_options(effort: str, entries: int, platform: str) -> dict[str, int] | None:
    """The options for a program whose largest array has so many `entries`, if XLA has them."""
    if effort == "full" or entries > _MOST_ANYWHERE or platform != "cpu":
        return None
    optimised = effort == "batches" or (effort == "loops" and entries > _MOST_IN_LOOPS)
    wanted = {
        "xla_backend_optimization_level": 2 * optimised,
        "xla_cpu_use_fusion_emitters": False,  # the newer ones take three times as long
    }
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


@functools.cache
def _is_known(name: str, value: object) -> bool:
    try:
        jax.jit(lambda: ()).lower().compile({name: value})  # pyright: ignore[reportArgumentType]
    except jax.errors.JaxRuntimeError:  # options come and go between releases
        return False
    return True
