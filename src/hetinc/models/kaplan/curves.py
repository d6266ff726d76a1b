"""The paper's figures for a fitted model, with the data's beside the model's."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

from hetinc.data.panel import Panel
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.problems.parameters import with_fields
from hetinc.models.kaplan.data import DataMoments, title
from hetinc.models.kaplan.decompositions import hours_margins, labour_wedge, wealth_statistics
from hetinc.models.kaplan.facts import (
    UNEMPLOYMENT,
    by_experience,
    profile_curve,
    ratio_curves,
    unemployment_curves,
)
from hetinc.models.kaplan.first_stage import FirstStage
from hetinc.models.kaplan.parameters import EXPERIENCE, OBSERVED_YEARS, WEEKS, Grids, Parameters
from hetinc.models.kaplan.policies import policy_curves
from hetinc.models.kaplan.profiles import level_of
from hetinc.models.kaplan.synthetic import as_arrays, compiled_solve, lives_of, reports_of
from hetinc.results.curves import curve

_AGENTS, _SURVEYED = 20_000, 10_000
_PARTS = "parts of var(log wage)"


def figures(
    p: Parameters, measured: DataMoments, stage: FirstStage, held: frozenset[str], grids: Grids, seed: int
) -> dict[str, pd.DataFrame]:
    panel, lives = measured.samples["panel"], lives_of(p, _AGENTS, seed, grids)
    simulated = _cross_section(reports_of(p, jax.tree.map(lambda x: x[:_SURVEYED], lives), seed))

    def compared(table: Callable[[Panel], pd.DataFrame], role: str) -> list[pd.DataFrame]:
        lines = []
        if role in panel:
            counts = _rows_by_experience(panel, role)
            lines += [
                _line(name, "data", x, counts.reindex(x.index, fill_value=0))
                for name, x in table(panel).items()
            ]
        return lines + [_line(name, "model", x) for name, x in table(simulated).items()]

    def modelled(lines: Callable[[Parameters], dict[tuple[str, str], Any]]) -> list[pd.DataFrame]:
        def stacked(fields: dict[str, Any]) -> np.ndarray:
            moved = with_fields(
                p, {name: x for name, x in fields.items() if name not in held and hasattr(p, name)}
            )
            return np.concatenate(
                [np.broadcast_to(x, len(EXPERIENCE))[:OBSERVED_YEARS] for x in lines(moved).values()]
            )

        values, errors = (x.reshape(-1, OBSERVED_YEARS) for x in stage.delta(stacked))
        bands = np.where(errors > 0, errors, np.nan)
        return [
            by_experience(*names, x, band) for names, x, band in zip(lines(p), values, bands, strict=True)
        ]

    wedge = labour_wedge(p, lives)
    curves = {
        "wages": [
            profile_curve(title("mean_w"), "data", measured.wages),
            profile_curve(title("var_w"), "data", measured.wage_variance),
            *modelled(_wages),
            *(_autocovariances(*stage.wage_fit) if stage.wage_fit else []),
        ],
        "ratios of hours": [*ratio_curves(panel, "data", seed), *ratio_curves(simulated, "model", None)],
        "labour wedge": [_line("change in var(log hours)", name, x) for name, x in wedge.items()],
        "wealth": compared(wealth_statistics, "wealth"),
        "policy functions": [policy_curves(compiled_solve(as_arrays(p), grids=grids))],
    }
    if grids.spells:
        reported = unemployment_curves(panel, seed) if "weeks_unemployed" in panel else []
        curves["unemployment"] = [*reported, *modelled(_unemployment)]
        curves["margins of hours"] = compared(hours_margins, "weeks_unemployed")
    return {name: pd.concat(lines, ignore_index=True) for name, lines in curves.items()}


def _cross_section(reports: dict[str, np.ndarray]) -> Panel:
    """Every year of every life as a row of one year's survey, whose mean wage is then that of all ages."""
    columns = {"year": 2000, "experience": np.tile(EXPERIENCE, len(reports["wealth"]))}
    roles = ("log_wage", "log_hours", "wealth", "weeks_unemployed")
    return Panel(pd.DataFrame(columns | {role: reports[role].ravel() for role in roles}))


def _wages(p: Parameters) -> dict[tuple[str, str], Any]:
    """Figure 16 (a), (c) and (d)."""
    parts = {
        "fixed": p.v_alpha,
        "persistent": p.v_eta * np.cumsum(p.rho ** (2 * np.arange(len(EXPERIENCE)))),
        "transitory, with measurement error": p.v_eps * p.v_eps_profile,
    }
    totals = {(title("mean_w"), "model"): p.wage_profile, (title("var_w"), "model"): sum(parts.values())}
    return totals | {(_PARTS, name): x for name, x in parts.items()}


def _autocovariances(moments: Moments, fitted: np.ndarray) -> list[pd.DataFrame]:
    """Figure 16 (b): at each lag, the mean over levels of experience."""
    used, name = moments.used, "autocovariance of log wages"
    lags, group = np.unique(moments.labels["lag"][used], return_inverse=True)
    mean = (group == np.arange(len(lags))[:, None]) * np.asarray(moments.counts)[used]
    # A household may be in a lag's moment at every level of experience, so take the fullest of them.
    households = mean.max(axis=1)
    mean = mean / mean.sum(axis=1, keepdims=True)
    errors = np.sqrt(np.sum(mean @ moments.covariance[np.ix_(used, used)] * mean, axis=1))
    return [
        curve(name, "data", "lag", lags, mean @ moments.values[used], errors, households),
        curve(name, "model", "lag", lags, mean @ fitted[used]),
    ]


def _unemployment(p: Parameters) -> dict[tuple[str, str], Any]:
    values = (np.clip(p.unemployment * p.incidence, 0, 1), WEEKS * p.spell_mean, WEEKS * p.spell_sd)
    return {(name, "model"): x for name, x in zip(UNEMPLOYMENT, values, strict=True)}


def _rows_by_experience(panel: Panel, role: str) -> pd.Series:
    """The rows with wages, hours and `role`. Only positive wealth counts, since it is put in logs."""
    known = np.isfinite(panel[role] + panel["log_wage"] + panel["log_hours"])
    if role == "wealth":
        known &= panel[role] > 0
    return pd.Series(level_of(panel)[known] + EXPERIENCE[0]).value_counts()


def _line(panel: Any, series: Any, values: pd.Series, counts: pd.Series | None = None) -> pd.DataFrame:
    count = None if counts is None else counts.to_numpy()
    return curve(panel, series, "experience", values.index.to_numpy(), values.to_numpy(), count=count)
