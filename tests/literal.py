"""The method written out in plain NumPy, on whole arrays of (alpha, component, sample).

It shares no code with the package, builds every w_j from the samples, and is slow on purpose.
"""

import numpy as np


def E(a, b):
    return a @ b.conj().T / a.shape[1]


def norm(a):
    """The paper's squared norm of a signal."""
    return (abs(a) ** 2).sum() / a.shape[1]


def frobenius(a):
    return (abs(a) ** 2).sum()


def centred(a, center=True):
    return a - a.mean(axis=-1, keepdims=True) if center else a


def shift(y, steps):
    return y[np.clip(np.arange(len(y)) - steps, 0, len(y) - 1)]


def pinv(w, v, center):
    """pinv(E_ww), with the rank cut against v at unit variance.

    A centred fit inverts at unit variance too; an uncentred one is Moore-Penrose in the data's units.
    """
    size = np.sqrt((abs(v) ** 2).mean(axis=1))
    unit = np.where(size > 1e-12, 1 / np.maximum(size, 1e-300), 0)[:, None]
    left, values, _ = np.linalg.svd(unit * w / np.sqrt(w.shape[1]), full_matrices=False)
    rank = (values**2 > 1e-11 * np.linalg.norm(E(unit * v, unit * v))).sum()
    if center:
        left, values = unit * left[:, :rank], values[:rank]
    else:
        left, values, _ = np.linalg.svd(w / np.sqrt(w.shape[1]), full_matrices=False)
        left, values = left[:, :rank], values[:rank]
    return left / values**2 @ left.conj().T


def orthogonalise(vs, center, free_gains=None):
    """Lemma 1. Returns the w_j of one signal, and the pseudo-inverses of their covariances."""
    ws, inverses = [], []
    for j, v in enumerate(vs):
        w = v = centred(v, center)
        for k, (earlier, inverse) in enumerate(zip(ws, inverses, strict=True)):
            gain = E(v, earlier) @ inverse
            if free_gains and (j, k) in free_gains:
                gain = gain + free_gains[j, k] @ (np.eye(len(earlier)) - E(earlier, earlier) @ inverse)
            w = w - gain @ earlier
        ws.append(w)
        inverses.append(pinv(w, v, center))
    return ws, inverses


def transforms(terms, x, nodes, center, free=None):
    """Theorem 1. `terms` holds each v_j at every alpha."""
    found = []
    for j, node in enumerate(nodes):
        ws, inverses = orthogonalise([v[node] for v in terms], center)
        found.append(E(centred(x[node], center), ws[j]) @ inverses[j])
        if free and j in free:
            found[j] = found[j] + free[j] @ (np.eye(len(ws[j])) - E(ws[j], ws[j]) @ inverses[j])
    return found


def between_nodes(alphas, nodes, values):
    """Values given at the nodes, linear in between and held beyond."""
    order = np.argsort(alphas[nodes])
    weights = np.array([np.interp(alphas, alphas[nodes][order], row[order]) for row in np.eye(len(nodes))])
    return np.tensordot(weights.T, np.array(values), axes=1)


def interpolation(terms, x, alphas, nodes, center, free=None, free_gains=None):
    ts = transforms(terms, x, nodes, center, free)
    estimate = []
    for index in range(len(alphas)):
        ws, _ = orthogonalise([v[index] for v in terms], center, free_gains)
        estimate.append(sum(t @ w for t, w in zip(ts, ws, strict=True)))
    means = between_nodes(alphas, nodes, [x[node].mean(axis=1, keepdims=True) for node in nodes])
    return np.array(estimate) + center * means


def local(terms, x, alphas, nodes, bandwidth, ridge, center=True):
    """Weighted least squares on the nodes' samples. A sample with a NaN is left out."""
    v = np.concatenate(terms, axis=1)
    usable = [np.isfinite(v[node]).all(axis=0) & np.isfinite(x[node]).all(axis=0) for node in nodes]
    vs, xs = (np.hstack([a[node][:, ok] for node, ok in zip(nodes, usable, strict=True)]).T for a in (v, x))
    place = np.repeat(alphas[nodes], [ok.sum() for ok in usable])
    unit = 1 / np.sqrt((abs(vs - center * vs.mean(axis=0)) ** 2).mean(axis=0))

    def solve(weights, ridge, toward):
        weights = weights / weights.sum()
        v_mean, x_mean = center * weights @ vs, center * weights @ xs
        design = np.vstack([np.sqrt(weights)[:, None] * (vs - v_mean) * unit, np.sqrt(ridge) * np.eye(len(unit))])
        target = np.vstack([np.sqrt(weights)[:, None] * (xs - x_mean), np.sqrt(ridge) * toward])
        solution = np.linalg.lstsq(design, target, rcond=1e-9)[0]
        return solution, np.column_stack([solution.T * unit, x_mean - (v_mean * unit) @ solution])

    pooled, _ = solve(np.ones(len(place)), 0, np.zeros((len(unit), xs.shape[1])))
    spacing = np.ptp(alphas[nodes]) / (len(nodes) - 1) if len(nodes) > 1 else 1
    filters = []
    for node in nodes:
        apart = (place - alphas[node]) / spacing
        kernel = np.exp(-0.5 * (apart / bandwidth) ** 2) if bandwidth else 1.0 * (apart == 0)
        filters.append(solve(kernel, ridge, pooled)[1])
    filters = between_nodes(alphas, nodes, filters)
    return filters[..., :-1] @ v + filters[..., -1:]


def integral(y, alphas, weight=lambda t: 1.0):
    """Trapezoids from the first alpha. A missing value on the way is the signal's own."""
    found = np.zeros_like(y)
    for end in range(1, len(y)):
        path = np.where(np.isnan(y[: end + 1]), y[end], y[: end + 1])
        heights = np.array([weight(t) * signal for t, signal in zip(alphas, path, strict=False)])
        found[end] = np.trapezoid(heights, alphas[: end + 1], axis=0)
    return found


def smooth(y, sigmas):
    """A Gaussian along the axes that `sigmas` names, to three sigmas, with edges repeated and gaps skipped."""
    total, weight = np.nan_to_num(y), np.isfinite(y).astype(float)
    for axis, sigma in sigmas.items():
        radius, index = int(3 * sigma + 0.5), np.arange(y.shape[axis])
        taps = {step: np.exp(-0.5 * (step / sigma) ** 2) for step in range(-radius, radius + 1)}
        total, weight = (
            sum(tap * a.take(index + step, axis, mode="clip") for step, tap in taps.items()) for a in (total, weight)
        )
    return total / np.where(weight > 0, weight, np.nan)


def matrix_root(covariance, power):
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-9
    return vectors[:, kept] * values[kept] ** power @ vectors[:, kept].conj().T


def analysis(terms, y, x, nodes, center, free=None):
    """Equations er10, j01, er21 and er1, for each alpha, as they are printed."""
    ts = transforms(terms, x, nodes, center, free)
    x, y, terms = centred(x, center), centred(y, center), [centred(v, center) for v in terms]
    w = [orthogonalise([v[index] for v in terms], center)[0] for index in range(len(x))]

    def table(entry):
        return np.array([[entry(i, k, node) for k, node in enumerate(nodes)] for i in range(len(x))])

    def root(i, k, power):
        return matrix_root(E(w[i][k], w[i][k]), power)

    def largest_ratio(top, bottom):
        return (top[bottom > 1e-9] / bottom[bottom > 1e-9]).max()

    def operator_norm(i, k, node):
        # R_k, found by following the recursion with matrices in place of signals.
        rows = np.split(np.eye(sum(len(v[i]) for v in terms)), np.cumsum([len(v[i]) for v in terms])[:-1])
        for j in range(k + 1):
            rows[j] = rows[j] - sum(E(terms[j][i], w[i][e]) @ root(i, e, -1) @ rows[e] for e in range(j))
        return np.linalg.norm(rows[k], 2) ** 2

    found = {
        "contribution": table(lambda i, k, node: frobenius(E(x[i], w[i][k]) @ root(i, k, -0.5))),
        "J1_term": table(lambda i, k, _: frobenius(ts[k] @ root(i, k, 0.5) - E(x[i], w[i][k]) @ root(i, k, -0.5))),
        "rank": table(lambda i, k, node: round(np.trace(root(i, k, 0)).real)),
        "E": table(lambda i, k, node: frobenius(root(i, k, -0.5))),
        "R_hat": table(operator_norm),
        "epsilon_x": table(lambda i, k, node: norm(x[i] - x[node])).min(axis=1).max(),
        "epsilon_y": table(lambda i, k, node: norm(y[i] - y[node])).min(axis=1).max(),
        "lambda_Q": largest_ratio(
            table(lambda i, k, node: norm(terms[k][i] - terms[k][node])),
            table(lambda i, k, node: norm(y[i] - y[node])),
        ),
        "lambda_E": largest_ratio(
            table(lambda i, k, node: frobenius(root(node, k, -1) - root(i, k, -1))),
            table(lambda i, k, node: norm(w[node][k] - w[i][k])),
        ),
    }
    x_norm, w_norm = np.array([norm(signal) for signal in x]), table(lambda i, k, node: norm(w[i][k]))
    found["J0"] = x_norm - found["contribution"].sum(axis=1)
    gaps = table(lambda i, k, node: frobenius((E(x[node], w[i][k]) - E(x[i], w[i][k])) @ root(i, k, -0.5)))
    found["corollary1"] = found["J0"] + gaps.sum(axis=1)
    cross = table(lambda i, k, node: frobenius(E(x[node], w[i][k])))
    found["D"] = (
        found["lambda_E"] * found["lambda_Q"] * found["R_hat"] * (x_norm[:, None] * found["E"] + cross) * w_norm
    )
    free_norm = table(lambda i, k, node: frobenius(free[k] - free[k] @ root(node, k, 0)) if k in (free or {}) else 0)
    found["C"] = (free_norm * w_norm).sum(axis=1)
    rest = found["J0"] + found["epsilon_y"] * found["D"].sum(axis=1) + found["C"]
    x_part = found["epsilon_x"] * w_norm * found["E"]
    found["theorem3"] = rest + x_part.sum(axis=1)
    found["theorem3_proof"] = rest + (x_part * table(lambda i, k, node: norm(w[node][k]))).sum(axis=1)
    return found


def line_for_each_cell(y, x, nodes):
    """Least squares along the first axis."""
    dy, dx = y[nodes] - y[nodes].mean(axis=0), x[nodes] - x[nodes].mean(axis=0)
    return x[nodes].mean(axis=0) + (dy * dx).sum(axis=0) / (dy * dy).sum(axis=0) * (y - y[nodes].mean(axis=0))


def pulled_regression(columns, x, kernel, centre, penalty):
    """The weights that minimise the weighted squared residuals, plus (w - centre)' penalty (w - centre)."""
    root, prior = np.sqrt(kernel)[:, None], np.linalg.cholesky(penalty).T
    return np.linalg.lstsq(np.vstack([columns * root, prior]), np.append(x * root[:, 0], prior @ centre))[0]
