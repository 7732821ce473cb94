"""The paper's error analysis, from the moments of one signal. Norms are summed over components."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daskinterp.algebra.interpolation import Orthogonal, fold_transforms, orthogonalise, term_slices
from daskinterp.algebra.moments import Moments, adjoint
from daskinterp.arrays import Array


def error_parts(moments: Moments, widths: Sequence[int], outputs: int, center: bool) -> dict[str, Array]:
    """Equations er10, er2 and j01, from the moments of [v, x, estimate].

    In terms of the white u_j, T_j E_ww^(1/2) is the estimate's covariance with u_j, whatever the
    solver, and E_xw pinv(E_ww^(1/2)) is that of x.
    """
    *_, x, estimate = term_slices([*widths, outputs, outputs])
    second, orthogonal = moments.second(center), orthogonalise(moments, widths, center)
    best, actual = (orthogonal.whitened_cross(second[:, rows, : x.start]) for rows in (x, estimate))
    contribution = np.column_stack([squared_norm(cross) for cross in best])
    sharing = np.column_stack([squared_norm(one - other) for one, other in zip(actual, best, strict=True)])
    bias = (abs(moments.mean[:, x] - moments.mean[:, estimate]) ** 2).sum(axis=-1)
    return {
        "error": _distance(moments.covariance, x, estimate) + bias,
        "J0": _trace(second[:, x, x]) - contribution.sum(axis=1),
        "J1": sharing.sum(axis=1) + center * bias,
        "J1_mean": center * bias,
        "J1_term": sharing,
        "contribution": contribution,
        "rank": np.column_stack([orthogonal.rank(term) for term in range(len(widths))]),
    }


def node_comparison(
    moments: Moments, widths: Sequence[int], observed: int, transform: Array, center: bool
) -> dict[str, Array]:
    """What Corollary 1 and Theorem 3 need of term k, the last of `widths`, and of its node.

    The moments are of [v_1..v_k, y, x] at the signal, then of the same at the node.
    """
    term, parts = len(widths) - 1, term_slices([*widths, observed, len(transform)] * 2)
    (*_, v, y, x), (*_, node_v, node_y, node_x) = parts[: len(parts) // 2], parts[len(parts) // 2 :]
    own_columns, node_columns = np.arange(v.stop), np.arange(x.stop, node_v.stop)
    own, node = (orthogonalise(moments.columns(at), widths, center) for at in (own_columns, node_columns))
    second = moments.second(center)
    cross, node_cross = (own.whitened_cross(second[:, rows, : v.stop])[term] for rows in (x, node_x))
    to_w, to_z = _last_row_of_r(own, widths), _last_row_of_r(node, widths)
    difference = np.concatenate([to_w, -to_z], axis=-1)
    both = moments.columns(np.concatenate([own_columns, node_columns])).second(center)
    return {
        "corollary": squared_norm(node_cross - cross),
        "x_norm": _trace(second[:, x, x]),
        "w_norm": _trace(own.covariance(term)),
        "z_norm": _trace(node.covariance(term)),
        "E": _trace(moore_penrose(own, term)),
        "cross_norm": squared_norm(node_cross @ adjoint(own.loadings[term][term])),
        "R_hat": np.linalg.norm(to_w, 2, axis=(-2, -1)) ** 2,
        "free_norm": squared_norm(transform - transform @ node.projector(term)),
        "x_distance": _distance(second, x, node_x),
        "y_distance": _distance(second, y, node_y),
        "v_distance": _distance(second, v, node_v),
        "w_distance": _trace(difference @ both @ adjoint(difference)),
        "inverse_distance": squared_norm(moore_penrose(own, term) - moore_penrose(node, term)),
    }


def theorem3(j0: Array, found: dict[str, Array]) -> dict[str, Array]:
    """Equation er1 with the constants that the data suggest. `found` holds `node_comparison` as (signal, term)."""
    epsilon_x, epsilon_y = (np.nanmax(found[name].min(axis=1)) for name in ("x_distance", "y_distance"))
    lambda_q = _largest_ratio(found["v_distance"], found["y_distance"])
    lambda_e = _largest_ratio(found["inverse_distance"], found["w_distance"])
    d = lambda_e * lambda_q * found["R_hat"] * (found["x_norm"] * found["E"] + found["cross_norm"]) * found["w_norm"]
    x_part, y_part = epsilon_x * found["w_norm"] * found["E"], (epsilon_y * d).sum(axis=1)
    c = (found["free_norm"] * found["w_norm"]).sum(axis=1)
    return {
        "theorem3": j0 + x_part.sum(axis=1) + y_part + c,
        # The proof's last line has a factor |z_k|^2 in the part of x, which the statement lacks.
        "theorem3_proof": j0 + (x_part * found["z_norm"]).sum(axis=1) + y_part + c,
        "theorem3_x": x_part.sum(axis=1),
        "theorem3_y": y_part,
        "C": c,
        "D": d,
        "E": found["E"],
        "R_hat": found["R_hat"],
        "epsilon_x": epsilon_x,
        "epsilon_y": epsilon_y,
        "lambda_Q": lambda_q,
        "lambda_E": lambda_e,
    }


def corollary1(j0: Array, found: dict[str, Array]) -> Array:
    """Equation er21. It equals the error when all the nodes share the signal's w_j."""
    return j0 + found["corollary"].sum(axis=1)


def moore_penrose(orthogonal: Orthogonal, term: int) -> Array:
    """pinv(E_{w_j w_j}) in the data's own units."""
    white = replace(orthogonal, center=False).projector(term) @ orthogonal.whiteners[term]
    return white @ adjoint(white)


def squared_norm(matrices: Array) -> Array:
    return (abs(matrices) ** 2).sum(axis=(-2, -1))


def _last_row_of_r(orthogonal: Orthogonal, widths: Sequence[int]) -> Array:
    """R_k: the matrix that takes [v_1..v_k] to w_k."""
    return fold_transforms(np.eye(sum(widths))[-widths[-1] :], orthogonal)


def _largest_ratio(numerator: Array, denominator: Array) -> Array:
    # A node compared with itself gives rounding over rounding.
    apart = denominator > 1e-9 * np.nanmax(denominator)
    return (numerator[apart] / denominator[apart]).max(initial=0.0)


def _trace(matrices: Array) -> Array:
    return np.trace(matrices, axis1=-2, axis2=-1).real


def _distance(second: Array, one: slice, other: slice) -> Array:
    return np.maximum(_trace(second[:, one, one] + second[:, other, other] - 2 * second[:, one, other]), 0)
