"""The two-earner model's 31 moments in vectorised NumPy, as an economist would write them for SciPy.

Each couple's responses come from solving its linear system, with no use of hetinc's closed forms. The first
stages are hetinc's own, so that both sides have the same objective.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hetinc import Problem
from hetinc.models.bps.model import PRODUCTS


def responses(pi, s, q, mu, p):
    """K_u and K_v for (c, y1, y2), by solving for consumption, both hours and marginal utility at once."""
    in_wages = np.array(
        [[p.eta_c_w1, p.eta_c_w2], [p.eta_h1_w1, p.eta_h1_w2], [p.eta_h1_w2 * p.earnings_ratio, p.eta_h2_w2]]
    )
    in_price = -np.array([p.eta_c_p, p.eta_c_w1, p.eta_c_w2])
    in_price *= [1, p.consumption_ratio, p.consumption_ratio * p.earnings_ratio]
    # Each marginal wage after tax moves by w - mu (q (w1 + h1) + (1 - q) (w2 + h2)).
    taxed = in_wages.sum(axis=1)[:, None] * np.c_[mu * q, mu * (1 - q)][:, None]
    left, right = np.tile(np.eye(4), (len(q), 1, 1)), np.zeros((len(q), 4, 2))
    left[:, :3, 1:3] += taxed
    left[:, :3, 3] = -(in_price + in_wages.sum(axis=1))
    right[:, :3] = in_wages - taxed
    transitory = np.linalg.solve(left, right)  # marginal utility stays put
    exposed = (1 - mu) * (1 - pi) * (1 - p.beta)
    right[:, 3] = np.c_[exposed * s, exposed * (1 - s)]
    left[:, 3] = np.c_[np.ones(len(q)), -right[:, 3], np.zeros(len(q))]
    permanent = np.linalg.solve(left, right)
    return transitory[:, :3] + np.eye(3, 2, -1), permanent[:, :3] + np.eye(3, 2, -1)


def numpy_moments(problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    """A function from the free parameters to the moments. All that does not depend on them is done once."""
    known, layout = problem.space.unpack(problem.space.start), problem.inputs
    rows = np.flatnonzero(np.column_stack(layout.weights).any(axis=1))
    weights = np.column_stack(layout.weights)[rows]
    pi, s, q, mu = (values[rows] for values in layout.state)

    def shocks(kind: str, exposure: np.ndarray) -> np.ndarray:
        his, hers = exposure[..., rows]
        shared = getattr(known, f"cov_{kind}") @ his
        matrix = [
            [getattr(known, f"v_{kind}_1") @ his, shared],
            [shared, getattr(known, f"v_{kind}_2") @ hers],
        ]
        return np.moveaxis(matrix, -1, 0)

    def errors(exposure: np.ndarray) -> np.ndarray:
        matrix = np.zeros((len(rows), 5, 5))
        for earner, (y, w) in enumerate([(1, 3), (2, 4)]):
            variances = known.error_scale * known.error_shares[:, None] * known.log_variances[earner]
            v_y, v_h, v_w = variances @ exposure[earner][:, rows]
            matrix[:, y, y], matrix[:, w, w] = v_y, v_w
            matrix[:, y, w] = matrix[:, w, y] = (v_y + v_w - v_h) / 2
        return matrix

    u_now, u_lagged = (shocks("tran", exposure) for exposure in layout.exposure.transitory)
    m_now, m_lagged = map(errors, layout.exposure.errors)
    v = shocks("perm", layout.exposure.permanent)
    first, second, is_lagged = np.transpose(PRODUCTS)
    wages = np.broadcast_to(np.eye(2), (len(rows), 2, 2))
    names = [parameter.name for parameter in problem.space.free]

    def moments(x: np.ndarray) -> np.ndarray:
        p = replace(known, **dict(zip(names, x, strict=True)))
        k_u, k_v = (np.concatenate([k, wages], axis=1) for k in responses(pi, s, q, mu, p))
        now = k_u @ u_now @ k_u.swapaxes(1, 2) + k_v @ v @ k_v.swapaxes(1, 2) + m_now
        lagged = k_u @ u_lagged @ k_u.swapaxes(1, 2) + m_lagged
        now[:, 0, 0] += 2 * p.v_mu_c
        lagged[:, 0, 0] -= p.v_mu_c
        return np.sum(np.where(is_lagged, lagged[:, first, second], now[:, first, second]) * weights, axis=0)

    return moments
