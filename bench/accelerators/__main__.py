"""Compile the families for an A100 and a TPU v5e, in float32: make accelerators

The problems are those of `python -m jaxkrig.check`. A "fit" is a default fit with a prediction, a
"gradient" is that of the prediction in the data, and "vmap" has 8 replicates of either. The exit
code is 1 if a program does not compile, or needs more kernels or memory than its limit here.
"""

import argparse
import itertools
import sys
import time

import jax

from jaxkrig.check import PROBLEMS

from ..measure import print_table
from .devices import GIGABYTES, compile_for, sized_for
from .launches import labelled, launches, trips

CALLS = ("fit", "gradient", "vmap-fit", "vmap-gradient")
# Up to a fifth above what was measured, since the number of trips moves with the rounding.
MOST_KERNELS = {
    "latent": 1500,
    "multivariate": 700,
    "hybrid": 24_500,
    "field": 15_500,
    "functional": 12_700,
    "kernel": 7300,
    "spectral": 230,
}
REPLICATES = 8
STUDY, STUDY_REPLICATES, STUDY_GIGABYTES = ("latent", "a100", "vmap-fit"), 1000, 25


def program(run, data, call, replicates):
    def gradient(values, *others):
        return jax.grad(lambda y: run(y, *others)[0].sum())(values)

    fn = gradient if call.endswith("gradient") else run
    if not call.startswith("vmap"):
        return fn, data
    return jax.vmap(fn), [jax.ShapeDtypeStruct((replicates, *x.shape), x.dtype) for x in data]


def row(*case):
    (family, device, call), is_study = case, case == STUDY
    data = PROBLEMS[family].arrays("float32")
    replicates = STUDY_REPLICATES if is_study else REPLICATES
    fn, shapes = program(PROBLEMS[family].run, data, call, replicates)
    name = f"{call} of {replicates:,}" if call.startswith("vmap") else call
    with sized_for(device):
        tally = trips(fn, data) if (device, call) == ("a100", "fit") else None
        start = time.perf_counter()
        try:
            with labelled():
                compiled = compile_for(device, fn, shapes)
        except (jax.errors.JaxRuntimeError, NotImplementedError) as error:
            return [family, device, name, "", "", "", str(error).partition("\n")[0][:200]]
    spent, use, fault, kernels = time.perf_counter() - start, compiled.memory_analysis(), "", ""
    size = (use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes) / 1e9
    if size > (STUDY_GIGABYTES if is_study else GIGABYTES[device]):
        fault = "too much memory"
    if tally is not None:
        count = round(sum(launches(compiled.as_text(), tally).values()))
        kernels = f"{count:,}"
        if count > MOST_KERNELS[family]:
            fault = f"over {MOST_KERNELS[family]:,} kernels"
    return [family, device, name, f"{spent:.0f} s", f"{size:.3g} GB", kernels, fault]


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m bench.accelerators", description=__doc__)
    for option, choices in (("family", PROBLEMS), ("device", GIGABYTES), ("call", CALLS)):
        parser.add_argument(f"--{option}", nargs="+", choices=choices, default=list(choices))
    options, faults = parser.parse_args(), []
    rows = itertools.starmap(row, itertools.product(options.family, options.device, options.call))
    header = ["family", "device", "call", "compiling", "memory", "kernels", "fault"]
    print_table(header, (faults.append(found[-1]) or found for found in rows))
    sys.exit(any(faults))
