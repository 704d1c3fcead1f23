"""Solving one cone program on the host, and differentiating its solution."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

_ROUGH, _PRECISE = 1e-8, 1e-11
_FEW_UNKNOWNS = 100


class ConeProgram(NamedTuple):
    """Minimise `cᵀ x` with `b − A x` in `cones`, in SCS's layout: equalities first, and semidefinite blocks last."""

    A: Any
    b: np.ndarray
    c: np.ndarray
    cones: dict[str, Any]


def solve_roughly(program: ConeProgram) -> np.ndarray:
    """A solution to about eight digits, whatever the scaling."""
    return _run_clarabel(program, _ROUGH)[0]


def solve_precisely(program: ConeProgram) -> np.ndarray:
    """The solution of a well-scaled program to about eleven digits.

    The solver that is quicker at this size goes first, and the other steps in if it does not converge. If neither does,
    Clarabel's last iterate is the better one.
    """
    attempts: dict[Any, np.ndarray] = {}
    for solver in (_run_clarabel, _run_scs) if len(program.c) <= _FEW_UNKNOWNS else (_run_scs, _run_clarabel):
        attempts[solver], converged = solver(program)
        if converged:
            return attempts[solver]
    return attempts[_run_clarabel]


def _run_clarabel(program: ConeProgram, tolerance: float = _PRECISE / 10) -> tuple[np.ndarray, bool]:
    """It aims for `tolerance`, and has converged if it stalls within a hundred times that."""
    import diffcp

    limits = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
    limits |= {f"reduced_{name}": 100 * tolerance for name in limits}
    found = diffcp.solve_internal(*program, solve_method="Clarabel", max_threads=1, **limits)
    return found["x"], found["info"]["status"] in ("Solved", "Optimal Inaccurate")


def _run_scs(program: ConeProgram) -> tuple[np.ndarray, bool]:
    """diffcp would report SCS's status as a warning, which only a filter that all threads share could catch."""
    import scs

    data = {"A": program.A, "b": program.b, "c": program.c}
    found = scs.solve(data, program.cones, eps_abs=_PRECISE, eps_rel=_PRECISE, max_iters=5_000, verbose=False)
    if found["info"]["status_val"] == scs.SIGINT:  # SCS takes the signal for itself while it runs.
        raise KeyboardInterrupt
    return found["x"], found["info"]["status_val"] == scs.SOLVED


def pull_back_to_slack(program: ConeProgram, x: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
    """The cotangent of `b − A x` at fixed `x`, from that of a solution `x` which its active constraints pin down.

    The program has equalities, and one semidefinite block `S` with null space `Z`. The equalities and `Zᵀ S Z = 0` are
    as many as the unknowns, and keep holding as the data changes. So the derivative is one square linear solve, where
    differentiating the whole cone program takes a larger and singular one.
    """
    equalities, (size,) = program.cones["z"], program.cones["s"]
    nullity = int(np.sqrt(2 * (len(x) - equalities)))
    restrict = _restrict_to_null_space((program.b - program.A @ x)[equalities:], size, nullity)
    rows = program.A.toarray()
    active = np.vstack([rows[:equalities], restrict @ rows[equalities:]])
    multipliers, singular = scipy.linalg.lapack.dgesv(active.T, cotangent, overwrite_a=True)[2:]
    if singular:
        return np.full(len(program.b), np.nan)
    return np.r_[multipliers[:equalities], multipliers[equalities:] @ restrict]


def _restrict_to_null_space(packed: np.ndarray, size: int, nullity: int) -> np.ndarray:
    """The matrix that takes a packed symmetric `M` to the triangle of `Zᵀ M Z`, where `Z` is `packed`'s null space.

    SCS packs a triangle with the entries off the diagonal multiplied by √2.
    """
    rows, columns = np.triu_indices(size)
    matrix = np.zeros((size, size))
    matrix[rows, columns] = packed * np.where(rows == columns, 1, 0.5**0.5)
    Z = np.linalg.eigh(matrix, UPLO="U")[1][:, :nullity]
    left, right = (Z.T[index] for index in np.triu_indices(nullity))
    products = left[:, rows] * right[:, columns] + left[:, columns] * right[:, rows]
    return np.asarray(products * np.where(rows == columns, 0.5, 0.5**0.5))
