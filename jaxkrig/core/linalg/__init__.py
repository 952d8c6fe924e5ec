"""Factorisations and eigenspaces."""

from ._eigen import AbstractOperator, Eigenspace, dense_start, leading_eigenspace, orthonormalise
from ._eigh import Eigensystem, descending_eigh
from ._guards import divide, epsilon, exceeds_rounding, masked_mean, root
from ._lapack import cholesky, eigh, lu_divide, solve
from ._rules import custom_jvp, push_forward, without_derivative, without_second_derivative
from ._solvers import (
    conjugate_gradients,
    diagonal,
    inverse_and_logdet,
    polar,
    ridge_solve,
    tridiagonal_inverse,
)
