"""The nonstationary covariance against (4.5) as printed: python -m bench.kernel_speed

Float64, 100 places, 250 steps of 60 observations, bandwidth 0.1, no mean. Our time covers the whole
fit and the covariance. NumPy's is measured for 2 of the 100 rows, which all cost the same, and
multiplied by 50. Then the same with a mean and more observations, each in a process of its own.
"""

import json
import sys

import jax
import numpy as np

from jaxkrig import kernel
from tests.reference import kernel as plain

from .measure import against_numpy, in_new_process, peak_gigabytes, print_table, seconds

PLACES = np.random.default_rng(0).random((100, 2))


def ours(data, center):
    model = kernel.fit(data.y, data.locations, bandwidth=0.1, center=center)
    return model.covariance(PLACES, PLACES).block_until_ready()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    data = kernel.simulate(jax.random.key(0), *map(int, sys.argv[1:]))
    if sys.argv[1:]:
        ours(data, True)
        spent = seconds(lambda: ours(data, True), 3)
        print(
            json.dumps(
                [f"{data.y.size:,}", *sys.argv[1:], f"{spent:.2f} s", f"{peak_gigabytes():.2f} GB"]
            )
        )
    else:
        y, locations = map(np.asarray, data[:2])
        against_numpy(
            lambda: ours(data, False),
            lambda: plain.covariance(y, locations, PLACES[:2], PLACES, 0.1),
            lambda matrix: matrix[:2],
            repeats=1,
            share=0.02,
        )
        print()
        sizes = ((1000, 100), (10_000, 100), (250, 4000))
        print_table(
            ["observations", "steps", "slots", "time", "peak"],
            (in_new_process("bench.kernel_speed", *size) for size in sizes),
        )
