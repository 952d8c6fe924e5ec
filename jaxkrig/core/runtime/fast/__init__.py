"""What only shortens a first call: programs kept on disk, XLA's options, threads and NumPy.

It leans on interfaces that JAX does not promise to keep. So it is imported on first use, nothing
else depends on it, and a call that it fails to serve is left to plain `jit`.
"""

from ._numpy import are_on_host, run_in_numpy
from ._programs import forget_programs, rehearse, run
