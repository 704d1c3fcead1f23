"""Dense kernels: factorisations, and the Stein, Sylvester and Riccati equations."""

from ._equations import (
    column_norms,
    lq_gain,
    power_of_two,
    riccati_residual,
    solve_riccati,
    solve_small_sylvester,
    sylvester_operator,
)
from ._factorise import (
    AnyArray,
    Matrix,
    cholesky,
    condense,
    factorise,
    host_triangle,
    only_if,
    serial,
    solve,
    solve_each,
    solve_upper,
    triangle,
)
from ._resolvent import map_points, resolvent
from ._stein import gramian_factor, is_stable, settle, solve_stein, solve_stein_pair, sum_series, symmetric

__all__ = [
    "AnyArray",
    "Matrix",
    "cholesky",
    "column_norms",
    "condense",
    "factorise",
    "gramian_factor",
    "host_triangle",
    "is_stable",
    "lq_gain",
    "map_points",
    "only_if",
    "power_of_two",
    "resolvent",
    "riccati_residual",
    "serial",
    "settle",
    "solve",
    "solve_each",
    "solve_riccati",
    "solve_small_sylvester",
    "solve_stein",
    "solve_stein_pair",
    "solve_upper",
    "sum_series",
    "sylvester_operator",
    "symmetric",
    "triangle",
]
