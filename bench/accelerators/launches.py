"""The kernels that a GPU would launch, from its compiled program and a run on the CPU.

The program says what one trip of each loop launches. Where it does not say how many trips there
are, or which branch is taken, a run of the accelerator's forms on the CPU does. Both know a loop or
a branch by a label made from the calls that led to it.
"""

import collections
import contextlib
import re
import traceback
import zlib
from unittest import mock

import jax

import jaxkrig
from tests.forms import accelerator_forms

FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
INSTRUCTION = re.compile(r"^\s+(?:ROOT )?\S+ = .*?[\])}] ([a-z\-]+)\((.*)$", re.M)
PLACES = {}  # the line of the library for each label


@contextlib.contextmanager
def labelled(tally=None):
    """Label the loops and branches that are traced. With a `tally`, they count their runs in it."""
    while_loop, fori_loop, cond = jax.lax.while_loop, jax.lax.fori_loop, jax.lax.cond

    def count(*key):
        if tally is not None:
            jax.debug.callback(lambda: tally.update([key]))

    def counting(control, *positions):
        def wrapped(*arguments, **options):
            frames = [f for f in traceback.extract_stack() if "/jaxkrig/" in f.filename]
            lines = [f"{f.filename.rpartition('/jaxkrig/')[2]}:{f.lineno}" for f in frames]
            label, arguments = f"L{zlib.crc32(str(lines).encode())}L", list(arguments)
            PLACES[label] = [line for line in lines if "runtime/" not in line]
            for part, position in enumerate(positions):
                body = arguments[position]
                arguments[position] = lambda *x, f=body, i=part: count(label, i) or f(*x)
            count(label, "entered")
            with jax.named_scope(label):
                return control(*arguments, **options)

        return wrapped

    jaxkrig.clear_caches()
    with mock.patch.multiple(
        jax.lax,
        while_loop=counting(while_loop, 1),
        fori_loop=counting(fori_loop, 2),
        cond=counting(cond, 2, 1),
    ):
        yield
    jaxkrig.clear_caches()


def trips(fn, data):
    """How often each labelled loop and branch is entered, and how often its parts run."""
    tally = collections.Counter()
    with accelerator_forms(), labelled(tally):
        jax.block_until_ready(jax.jit(fn)(*data))
        jax.effects_barrier()
    return tally


def launches(text, tally):
    """The kernels of a program, by the innermost loop or branch that holds them."""
    blocks = re.findall(r"^(ENTRY )?(\S+) \([^\n]*\{\n(.*?)^\}", text, re.M | re.S)
    bodies, found = {name: body for _, name, body in blocks}, collections.Counter()

    def share(rest, part):
        label = re.search(r'(L\d+L)\)*/(?:while|cond)"', rest)
        entered = tally[label[1], "entered"] if label else 0
        return tally[label[1], part] / entered if entered else 1

    def walk(name, runs, place):
        for operation, rest in INSTRUCTION.findall(bodies[name]):
            if operation == "while":
                known = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
                count = int(known[1]) if known else share(rest, 0)
                test, body = re.search(r"condition=([^\s,]+), body=([^\s,]+)", rest).groups()
                inner = re.search(r'op_name="(.*?)"|$', rest)[1] or place
                walk(body, runs * count, inner)
                walk(test, 0 if known else runs * (count + 1), inner)
            elif operation == "conditional":
                pair = re.search(r"true_computation=(\S+), false_computation=([^\s,]+)", rest)
                listed = re.search(r"branch_computations=\{(.*?)\}", rest)
                branches = pair.group(2, 1) if pair else listed[1].split(", ")
                for part, branch in enumerate(branches):
                    walk(branch, runs * share(rest, part), place)
            elif operation == "call":
                walk(re.search(r"to_apply=([^\s,]+)", rest)[1], runs, place)
            elif operation not in FREE and not operation.endswith("-done"):
                found[place] += runs

    walk(next(name for entry, name, _ in blocks if entry), 1, "")
    return found
