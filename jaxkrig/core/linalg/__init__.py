"""Factorisations and eigenspaces."""

from ._eigen import AbstractOperator, Eigenspace, dense_start, leading_eigenspace, orthonormalise
from ._eigh import Eigensystem, descending_eigh
from ._guards import divide, epsilon, masked_mean, root
from ._lapack import cholesky, eigh, lu_divide, solve
from ._rules import custom_jvp, push_forward, without_derivative, without_second_derivative
from ._solvers import (
    conjugate_gradients,
    diagonal,
    inverse_and_logdet,
    ridge_solve,
    tridiagonal_inverse,
)

__all__ = [
    "AbstractOperator",
    "Eigenspace",
    "Eigensystem",
    "cholesky",
    "conjugate_gradients",
    "custom_jvp",
    "dense_start",
    "descending_eigh",
    "diagonal",
    "divide",
    "eigh",
    "epsilon",
    "inverse_and_logdet",
    "leading_eigenspace",
    "lu_divide",
    "masked_mean",
    "orthonormalise",
    "push_forward",
    "ridge_solve",
    "root",
    "solve",
    "tridiagonal_inverse",
    "without_derivative",
    "without_second_derivative",
]
