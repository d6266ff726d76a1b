"""What the paper asks of a fitted model: pass-through, and where inequality comes from."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from hetinc.estimation.inference.minimum_distance import MomentOptimum
from hetinc.estimation.postestimation.status import about_parameters
from hetinc.estimation.problems.parameters import with_fields
from hetinc.estimation.result import Result, optimum_of
from hetinc.models.hsv.data import Cells
from hetinc.models.hsv.implied import implied_curves
from hetinc.models.hsv.model import PARTS, Layout, Parameters, life_cycle_layout, moment_parts, solve
from hetinc.results.curves import curve
from hetinc.results.record import NOT_IDENTIFIED, WEAK

SERIES = ("v_omega", "v_eta", "v_theta", "v_alpha0", "v_kappa0", "v_phi")
HEADLINE = {
    "pass_through_wage": "the share of a permanent wage shock that reaches consumption",
    "pass_through_earnings": "the same for a permanent shock to earnings",
    "gamma": "risk aversion",
    "sigma": "the inverse Frisch elasticity of hours",
}
_WEAK_SHARE = 0.25  # the standard error above which a pass-through says little
_BEFORE = "_before_last"
_SPLIT = ("permanent", "transitory")
_NOISE = 1.96  # standard errors, within which a rise is too uncertain to divide by
_PAIRS = {"ww": "var(w)", "hh": "var(h)", "yy": "var(y)", "wh": "cov(w, h)"}
_CONSUMPTION_PAIRS = {"cc": "var(c)", "cw": "cov(c, w)", "ch": "cov(c, h)"}


def other_errors_in_hours(v_mu_h: float) -> list[float]:
    return [v_mu_h / 2, v_mu_h * 1.5] if v_mu_h else [0.01, 0.02]


ASSUMPTIONS = {"v_mu_h": other_errors_in_hours}


def pass_through(parameters: Parameters) -> dict[str, Array]:
    """Consumption's response to permanent shocks to wages (41) and to earnings (42), at mean variances."""
    return _passed(parameters, jnp.mean(parameters.v_omega), jnp.mean(parameters.v_eta))


def _passed(parameters: Parameters, v_omega: Array, v_eta: Array) -> dict[str, Array]:
    responses = solve(parameters)
    alpha, epsilon = responses["alpha"], responses["epsilon"]
    variances = {i: alpha[i] ** 2 * v_omega + epsilon[i] ** 2 * v_eta for i in (0, 3)}
    return {
        f"pass_through_{name}": alpha[2] * alpha[i] * v_omega / variances[i]
        for name, i in (("wage", 0), ("earnings", 3))
    }


def stationary(parameters: Parameters) -> Parameters:
    """Every series at its mean."""
    return with_fields(parameters, {name: jnp.mean(getattr(parameters, name)) for name in SERIES})


def derived_before(years: int, parameters: Parameters, layout: Layout) -> dict[str, Array]:
    return derived(_before(years, parameters), layout)


def derived_both(years: int, parameters: Parameters, layout: Layout) -> dict[str, Array]:
    """Also the pass-through without the last wave, whose `v_eta` only its entrants tell from `v_theta`."""
    earlier = pass_through(_before(years, parameters))
    return derived(parameters, layout) | {name + _BEFORE: value for name, value in earlier.items()}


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
    curves["insurable risk"] = pd.concat(
        [
            curve(
                "insurable part of var(w)",
                part,
                axis,
                at,
                values[f"{key} split"][i],
                errors[f"{key} split"][i],
            )
            for key, axis, at in list(figures.values())[:2]
            for i, part in enumerate(_SPLIT)
        ],
        ignore_index=True,
    )
    curves["pass-through by year"] = pd.concat(
        [
            curve(name, "estimate", "year", cells.calendar, value, errors["passed"][name])
            for name, value in values["passed"].items()
        ],
        ignore_index=True,
    )
    if isinstance(optimum := optimum_of(result), MomentOptimum):
        implied = implied_curves(optimum.shown_moments, optimum.fitted)
        curves |= {"earnings and correlations": implied} if len(implied) else {}
    level = _withhold_shares(values["rise"], errors["rise"])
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
    notes += [
        f"The variance of log {name} shows no clear rise, so no share of it is given." for name in level
    ]
    ranges = {
        name: (0.0, np.inf) for name in result.estimates if name.startswith(("mean_v_", "pass_through"))
    }
    renamed = {name: name + _BEFORE for name in HEADLINE if name + _BEFORE in result.estimates}
    headline = {renamed.get(name, name): text for name, text in result.headline.items()}
    weak = {
        name: WEAK for name in headline if name.startswith("pass") and result.std_errors[name] > _WEAK_SHARE
    }
    result = replace(result, ranges=result.ranges | ranges, headline=headline, status=result.status | weak)
    notes += [f"Names that end in {_BEFORE} leave out the last wave, which data seldom determine."] * bool(
        renamed
    )
    p = result.parameters
    beyond = np.square(p.v_phi_alpha) > np.min(p.v_phi * p.v_alpha0)
    warnings = ["v_phi_alpha implies a correlation beyond one: no population has these variances."] * bool(
        beyond
    )
    return result.adding(
        warnings=about_parameters(weak) + warnings, notes=notes, curves=curves, tables=tables
    )


def _withhold_shares(values: dict[str, float], errors: dict[str, float]) -> list[str]:
    """Blank the shares of a rise that is only rounding or sampling error, and name its variables."""
    level = []
    for name in ("wages", "earnings"):
        rise = f"{name}: rise in the variance of logs"
        if abs(values[rise]) < 1e-12:
            values[rise], errors[rise] = 0.0, np.nan
        if not abs(values[rise]) > _NOISE * errors[rise]:
            level.append(name)
            for share in (key for key in values if key.startswith(name) and key != rise):
                values[share] = errors[share] = np.nan
    return level


def _of_growth(title: str) -> str:
    return title.replace("(", "(d").replace(", ", ", d")


def _answers(
    parameters: Parameters, by_year: Layout, by_age: Layout, growth: Layout, pairs: int, unsure: int
) -> dict[str, Any]:
    def parts(parameters: Parameters, layout: Layout) -> Array:
        split = moment_parts(parameters, layout).reshape(pairs, -1, len(PARTS))
        return jnp.concatenate([split.sum(axis=2, keepdims=True), split], axis=2)

    def split(parameters: Parameters, layout: Layout) -> Array:
        """Insurable risk as `kappa`'s part and `theta`'s, each for every pair and cell."""
        insurable, lasting = 1 + [*PARTS].index("insurable risk"), with_fields(parameters, {"v_theta": 0.0})
        whole, permanent = (parts(p, layout)[:, :, insurable] for p in (parameters, lasting))
        return jnp.stack([permanent, whole - permanent])

    at_means = stationary(_before(unsure, parameters))
    yearly, insurable = parts(parameters, by_year), split(parameters, by_year)
    rise: dict[str, Array] = {}
    for name, pair in (("wages", [*_PAIRS].index("ww")), ("earnings", [*_PAIRS].index("yy"))):
        change = yearly[pair, -1, 0] - yearly[pair, 0, 0]
        shares = (insurable[:, pair, -1] - insurable[:, pair, 0]) / change
        rise |= {f"{name}: rise in the variance of logs": change, f"{name}: insurable share": shares.sum()}
        rise |= {f"{name}: insurable share, {part}": shares[i] for i, part in enumerate(_SPLIT)}
    responses = solve(parameters)
    blundell_preston = {  # (38) against (39), for after-tax earnings
        "variance of uninsurable permanent shocks": responses["alpha"][2] ** 2,
        "rise in the variance of insurable shocks": ((1 - parameters.tau) * responses["epsilon"][3]) ** 2,
    }
    return {
        "year": yearly,
        "growth": parts(parameters, growth)[:, 1:],
        "age": parts(at_means, by_age),
        "year split": insurable[:, 0],
        "age split": split(at_means, by_age)[:, 0],
        "passed": _passed(parameters, jnp.asarray(parameters.v_omega), jnp.asarray(parameters.v_eta)),
        "earlier": derived_before(unsure, parameters, by_age),
        "rise": rise,
        "bp": blundell_preston,
    }
