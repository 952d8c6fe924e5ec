"""Factorisations and eigenspaces."""

from ._eigen import (
    AbstractOperator,
    Eigenspace,
    PackedOperator,
    dense_eigenspace,
    leading_eigenspace,
)
from ._eigh import Eigensystem, descending_eigh
from ._guards import divide, epsilon, exceeds_rounding, masked_mean, root
from ._lapack import cholesky, eigh, lu_divide, solve, waits_for_threads
from ._orthogonal import gram_schmidt, orthonormalise
from ._recurrences import linear_recurrence, tridiagonal_inverse
from ._rules import custom_jvp, push_forward, without_derivative, without_second_derivative
from ._solvers import (
    congruence,
    conjugate_gradients,
    diagonal,
    inverse_and_logdet,
    polar,
    ridge_solve,
)
