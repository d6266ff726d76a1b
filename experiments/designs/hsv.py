"""HSV at Table 2 (1), simulated from its three equations in NumPy, with a separate survey of consumption."""

import functools
from pathlib import Path

import numpy as np
from harness import survey_file

from designs.untidy import Design, heavy_tailed, panel_of, rotating, with_steady_ages
from hetinc import hsv
from hetinc.io.specification import Specification

P = hsv.Parameters()
YEARS, AGES = range(1981, 1993), range(25, 55)


@functools.cache
def psid_cells():
    specification = Specification.read(Path(__file__).parents[1] / "hsv_psid.toml")
    frame = specification.sample("panel", survey_file("psid_heads.csv.gz")).frame
    rows = with_steady_ages(frame[["id", "year", "age"]])
    return rows[rows["age"].isin(AGES)]


def logs(rng, rows, wrong):
    people, cell = rows["id"].max() + 1, (rows["id"], rows["age"] - AGES[0])
    variances = [P.v_omega, P.v_eta, P.v_theta, P.v_zeta, P.v_mu_y, P.v_mu_h, P.v_mu_c]
    shocks = np.sqrt(variances)[:, None, None] * heavy_tailed(rng, 7, people, len(AGES), jump=60.0)
    at_entry = [[P.v_phi, P.v_phi_alpha, 0], [P.v_phi_alpha, P.v_alpha0, 0], [0, 0, P.v_kappa0]]
    phi, shocks[0, :, 0], shocks[1, :, 0] = rng.multivariate_normal(np.zeros(3), at_entry, people).T
    shocks[:2] = shocks[:2].cumsum(axis=2)
    if wrong:
        shocks[3] = shocks[3].cumsum(axis=1)
    alpha, kappa, theta, zeta, mu_y, mu_h, mu_c = (shock[cell] for shock in shocks)
    phi, earnings = phi[rows["id"]], (1 + P.sigma) / (P.sigma + P.gamma)
    return {
        "log_wage": alpha + kappa + theta + mu_y - mu_h,
        "log_hours": -phi - zeta + (earnings - 1) * alpha + (kappa + theta) / P.sigma + mu_h,
        "log_consumption": -phi + earnings * alpha + mu_c,
    }


def draw(rng, pattern, wrong):
    rows = psid_cells() if pattern == "psid" else rotating(rng, 8_000, YEARS, AGES, stay=4)
    survey = rotating(rng, 9_000, YEARS, AGES, stay=1)
    work = logs(rng, rows, wrong)
    del work["log_consumption"]
    return {"panel": panel_of(rows, **work), "survey": panel_of(survey, **logs(rng, survey, wrong))}


TRUTH = {
    "gamma": P.gamma,
    "sigma": P.sigma,
    "pass_through_wage_before_last": float(hsv.pass_through(P)["pass_through_wage"]),
}
DESIGN = Design(hsv.fit, draw, TRUTH, "tastes for leisure follow a random walk")
