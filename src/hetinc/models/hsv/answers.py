"""What the paper asks of a fitted model: pass-through, and where inequality comes from."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from hetinc.estimation.parameters import with_fields
from hetinc.estimation.result import Result
from hetinc.models.hsv.data import Cells
from hetinc.models.hsv.model import PARTS, Layout, Parameters, life_cycle_layout, moment_parts, solve
from hetinc.results.curves import curve
from hetinc.results.record import NOT_IDENTIFIED, WEAK

SERIES = ("v_omega", "v_eta", "v_theta", "v_alpha0", "v_kappa0", "v_phi")
_PAIRS = {"ww": "var(w)", "hh": "var(h)", "yy": "var(y)", "wh": "cov(w, h)"}
_CONSUMPTION_PAIRS = {"cc": "var(c)", "cw": "cov(c, w)", "ch": "cov(c, h)"}


def pass_through(parameters: Parameters) -> dict[str, Array]:
    """Consumption's response to permanent shocks to wages (41) and to earnings (42), at mean variances."""
    responses, v_omega, v_eta = solve(parameters), jnp.mean(parameters.v_omega), jnp.mean(parameters.v_eta)
    alpha, epsilon = responses["alpha"], responses["epsilon"]
    return {
        f"pass_through_{name}": alpha[2]
        * alpha[i]
        * v_omega
        / (alpha[i] ** 2 * v_omega + epsilon[i] ** 2 * v_eta)
        for name, i in (("wage", 0), ("earnings", 3))
    }


def stationary(parameters: Parameters) -> Parameters:
    """Every series at its mean."""
    return with_fields(parameters, {name: jnp.mean(getattr(parameters, name)) for name in SERIES})


def derived_before(years: int, parameters: Parameters, layout: Layout) -> dict[str, Array]:
    return derived(_before(years, parameters), layout)


def _before(years: int, parameters: Parameters) -> Parameters:
    """Without the last `years` of each series of shocks."""
    return with_fields(parameters, {name: getattr(parameters, name)[:-years] for name in SERIES[:3] if years})


def derived(parameters: Parameters, _: Layout) -> dict[str, Array]:
    means = {f"mean_{name}": jnp.mean(getattr(parameters, name)) for name in SERIES[:3]}
    return {**means, **pass_through(parameters), "frisch_tax_modified": 1 / parameters.sigma_hat}


def review(cells: Cells, ages: np.ndarray, has_consumption: bool, last_span: int, result: Result) -> Result:
    """Add the decompositions, by year for people of the sample's `ages`, and by age at mean variances."""
    names = _PAIRS | (_CONSUMPTION_PAIRS if has_consumption else {})
    years = len(cells.calendar)
    shares, year = np.tile(ages, (years, 1)), np.arange(years)
    by_year, growth = (
        Layout.of_cells(shares, year, np.full(years, span), years, [*names]) for span in (0, 1)
    )
    # Only entrants tell the last wave's v_eta from its v_theta.
    last = result.status.get(f"v_eta[{cells.calendar[-1]}]")
    unsure = last_span if last in (WEAK, NOT_IDENTIFIED) else 0
    values, errors = result.delta(
        _answers, by_year, life_cycle_layout(cells.ages, [*names]), growth, len(names), unsure
    )
    figures = {
        "decomposition by year": ("year", "year", cells.calendar),
        "decomposition by age": ("age", "age", cells.entry_age + np.arange(cells.ages)),
        "decomposition of annual growth": ("growth", "year", cells.calendar[1:]),
    }
    curves = {
        figure: pd.concat(
            [
                curve(
                    _of_growth(title) if key == "growth" else title,
                    part,
                    axis,
                    at,
                    values[key][i, :, j],
                    errors[key][i, :, j],
                )
                for i, title in enumerate(names.values())
                for j, part in enumerate(["total", *PARTS])
            ],
            ignore_index=True,
        )
        for figure, (key, axis, at) in figures.items()
    }
    tables = {
        title: pd.DataFrame({"estimate": values[key], "std_error": errors[key]}).rename_axis("figure")
        for key, title in (
            ("rise", f"rise in inequality, {cells.calendar[0]}-{cells.calendar[-1]}"),
            ("bp", "what Blundell and Preston's method would find, over the truth"),
            *[("earlier", "means without the last wave")] * (last == WEAK),
        )
    }
    notes = ["The last wave's v_eta is barely known, so the decomposition by age leaves it out."] * bool(
        unsure
    )
    p = result.parameters
    beyond = np.square(p.v_phi_alpha) > np.min(p.v_phi * p.v_alpha0)
    warnings = ["v_phi_alpha implies a correlation beyond one: no population has these variances."] * bool(
        beyond
    )
    return result.adding(warnings=warnings, notes=notes, curves=curves, tables=tables)


def _of_growth(title: str) -> str:
    return title.replace("(", "(d").replace(", ", ", d")


def _answers(
    parameters: Parameters, by_year: Layout, by_age: Layout, growth: Layout, pairs: int, unsure: int
) -> dict[str, Any]:
    def parts(parameters: Parameters, layout: Layout) -> Array:
        split = moment_parts(parameters, layout).reshape(pairs, -1, len(PARTS))
        return jnp.concatenate([split.sum(axis=2, keepdims=True), split], axis=2)

    yearly = parts(parameters, by_year)
    rise: dict[str, Array] = {}
    for name, pair in (("wages", "ww"), ("earnings", "yy")):
        change = yearly[[*_PAIRS].index(pair), -1] - yearly[[*_PAIRS].index(pair), 0]
        share = change[1 + [*PARTS].index("insurable risk")] / change[0]
        rise |= {f"{name}: rise in the variance of logs": change[0], f"{name}: insurable share": share}
    responses = solve(parameters)
    blundell_preston = {  # (38) against (39), for after-tax earnings
        "variance of uninsurable permanent shocks": responses["alpha"][2] ** 2,
        "rise in the variance of insurable shocks": ((1 - parameters.tau) * responses["epsilon"][3]) ** 2,
    }
    return {
        "year": yearly,
        "growth": parts(parameters, growth)[:, 1:],
        "age": parts(stationary(_before(unsure, parameters)), by_age),
        "earlier": derived_before(unsure, parameters, by_age),
        "rise": rise,
        "bp": blundell_preston,
    }
