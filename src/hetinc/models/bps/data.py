"""From a panel of couples to their residual growth, and to the products whose means are the moments.

Earner 1's columns are `earnings`, `hours` and `wage`, and earner 2's have `spouse_` in front. Growth is taken
over the survey's own span, of one year or more. A *first stage* regresses it on observable characteristics,
and the residuals are what the model explains.

The first stage's own sampling error does not reach the moments, to first order, since its regressors are
uncorrelated with the shocks. That of a correction for selection does, and `Growth` carries it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from hetinc.data import roles
from hetinc.data.design_matrix import design
from hetinc.data.influence import Estimate
from hetinc.data.names import folded
from hetinc.data.panel import Panel
from hetinc.data.regression import Column, regress
from hetinc.data.screening import Screen
from hetinc.data.spacing import given_span, growth_spans, span_by_row
from hetinc.data.validation import MAX_AGE
from hetinc.errors import InputError, require_known
from hetinc.estimation.moments.cells import Moments, clustered_means
from hetinc.messages import Count, Message
from hetinc.models.bps.model import PRODUCTS, VARIABLES, Y2, C, Product
from hetinc.models.bps.selection import Selection, WorkProbit

ROLES = ("consumption", "earnings", "spouse_earnings", "wage", "spouse_wage")  # of the model's `VARIABLES`
WORKS = "spouse_works"  # a column that `prepare` adds: 1, 0, or NaN if that is not known
AGES = ("age", "spouse_age")
PURPOSE = "The model bps"

_BOTH_AGES = "C(year) + poly(age, 2) + poly(spouse_age, 2)"
_LOGS = ("earnings", "hours", "wage", "spouse_earnings", "spouse_hours", "spouse_wage", "consumption")


def prepare(panel: Panel) -> Panel:
    """Check the columns, store their logs, and mark the rows in which the spouse does not work.

    Those are the rows where the spouse's earnings or hours are zero. In a file that has no such zero, they
    are the rows where the earnings are empty.
    """
    panel.require(["id", "age", *(f"log_{role}" for role in _LOGS)], PURPOSE)
    if residual := sorted(panel.residual.intersection(f"log_{role}" for role in _LOGS)):
        raise InputError(
            f"{PURPOSE} needs {residual[0]} as it was before any regression, since its level sets the shares "
            "and the measurement error. Give the regressors in the option first_stage."
        )
    if "spouse_age" not in panel:
        note = Message("spouse-age-assumed", "There is no spouse_age, so spouses are taken to be of one age.")
        panel = panel.changed({"spouse_age": panel["age"]}, notes=[note])
    _check_spouse(panel)
    has_ages = np.isfinite(panel["age"] + panel["spouse_age"])
    if not has_ages.all():
        panel = panel.keep(lambda _: has_ages, "Empty age")

    earnings = panel["spouse_earnings"]
    is_idle = (earnings == 0) | (panel["spouse_hours"] == 0)
    sign = "zero earnings or hours"
    if not is_idle.any():
        is_idle = np.isnan(earnings)
        sign = "empty earnings"
    works = np.where(is_idle, 0.0, np.where((earnings > 0) | (panel["spouse_hours"] > 0), 1.0, np.nan))
    stored = [name for name in panel.columns if roles.split(folded(name))[1] in roles.SPOUSE_AMOUNTS]
    columns = {name: np.where(is_idle, np.nan, panel[name]) for name in stored} | {WORKS: works}
    notes = []
    if is_idle.any():
        note = Message(
            "spouse-not-working",
            "Rows in which the spouse does not work, going by {sign}: {rows:,}. They serve every moment that "
            "needs neither the spouse's wage nor earnings.",
            sign=sign,
            rows=Count(is_idle.sum()),
        )
        notes.append(note)
    if is_idle.all():
        raise InputError(f"{PURPOSE} needs two earners, but no row has positive spouse_earnings and hours.")
    given_growth = [f"dlog_{role}" for role in ROLES if f"dlog_{role}" in panel]
    return panel.changed(columns, notes=notes).screened(*(f"log_{role}" for role in _LOGS), *given_growth)


def _check_spouse(panel: Panel) -> None:
    """Refuse text and impossible ages in the spouse's columns, and money that `deflate` passed over."""
    for role in roles.SPOUSE_ROLES:
        if role in panel and np.isinf(panel.numbers(role)).any():
            raise InputError(f"{role} is infinite in some row.")
    ages = panel.numbers("spouse_age")
    if len(impossible := ages[(ages < 0) | (ages > MAX_AGE)]):
        raise InputError(
            f"spouse_age is {impossible[0]:g} in some row, which is not from 0 to {MAX_AGE}. If that is a "
            f"code for missing, say so, as in --missing spouse_age={impossible[0]:g}."
        )

    listed = [name for note in panel.notes if note.code == "deflated" for name in note.data["columns"]]
    deflated = {folded(name).removeprefix("log_") for name in listed}
    stored = {folded(name).removeprefix("log_") for name in panel.columns}
    spouses_pay = stored & {"spouse_earnings", "spouse_wage"}
    if spouses_pay and deflated & {"earnings", "wage"} and not deflated & spouses_pay:
        role = min(spouses_pay)
        raise InputError(
            f"Earner 1's pay was deflated, but not {role}. List the columns in deflate, or name this one, as "
            f"in --column {role}={role}."
        )


def admit(panel: Panel) -> None:
    """Raise an `InputError` if the model cannot use this panel, without estimating its first stages."""
    prepare(panel)
    if "pi" not in panel:
        panel.require(["wealth"], PURPOSE)


@dataclass(frozen=True, eq=False)
class Growth:
    """The residual growth of the model's five variables in each row of a panel.

    Attributes:
        residuals: NaN where a variable has no growth.
        span: the years since the wave before, or zero in a year that has none.
        previous: the couple's row in the wave before, or -1.
        selection: the correction for the spouse's selection into work, if there is one.
        notes, warnings: on the first stage.
    """

    residuals: Float[np.ndarray, "5 rows"]
    span: Int[np.ndarray, " rows"]
    previous: Int[np.ndarray, " rows"]
    selection: Selection | None = None
    notes: Sequence[Message] = ()
    warnings: Sequence[Message] = ()

    def before(self, values: Float[np.ndarray, "*columns rows"]) -> Float[np.ndarray, "*columns rows"]:
        """Each row's `values` in the wave before, or NaN if the couple has no row there."""
        return np.where(self.previous >= 0, values[..., self.previous], np.nan)

    def products(self, products: Sequence[Product]) -> Float[np.ndarray, "products rows"]:
        """Each product in each row, with any loss from selection added back. It is NaN if a factor is."""
        waves = (self.residuals, self.before(self.residuals))
        raw = np.array([self.residuals[first] * waves[lagged][second] for first, second, lagged in products])
        if self.selection is None:
            return raw
        return raw + self.selection.losses(products, self.selection.estimate.values)

    def with_selection_error(
        self, estimate: Estimate, products: Sequence[Product], linear: Callable[[np.ndarray], np.ndarray]
    ) -> Estimate:
        """Add the error of any correction for selection to an estimate that is `linear` in `products`."""
        selection = self.selection
        if selection is None:
            return estimate
        derivative = selection.estimate.derivative_of(
            lambda values: linear(selection.losses(products, values))
        )
        return estimate.resting_on(selection.estimate, derivative)


def residual_growth(
    panel: Panel, first_stage: str | Mapping[str, str] | None, selection: str | None
) -> Growth:
    """Take the growth of each variable between waves, and remove its predictable part.

    Args:
        panel: from `prepare`. Growth that it gives, as `dlog_`, has nothing removed by default.
        first_stage: the regressors for all five variables, or for some of them by role.
        selection: the regressors of a probit of the spouse's work, or None for no correction.
    """
    formulas = dict(first_stage) if isinstance(first_stage, Mapping) else dict.fromkeys(ROLES, first_stage)
    for role in formulas:
        require_known("variable of first_stage", role, ROLES)
    span = _spans(panel)
    row_before = panel.changed({"row": np.arange(len(panel))}).lag("row", span)
    previous = np.nan_to_num(row_before, nan=-1).astype(int)
    growth = Growth(np.zeros((len(ROLES), len(panel))), span, previous)
    work = WorkProbit.of(panel, panel[WORKS], selection, previous) if selection else None

    regressors: dict[str, np.ndarray] = {}  # by formula
    roles_by_formula: dict[str, list[str]] = {}
    fits = []
    warnings: list[Message] = []
    for variable, role in enumerate(ROLES):
        is_given = f"dlog_{role}" in panel
        change = (
            panel[f"dlog_{role}"] if is_given else panel[f"log_{role}"] - growth.before(panel[f"log_{role}"])
        )
        change = np.where(span > 0, change, np.nan)
        formula = formulas.get(role) or ("0" if is_given else _BOTH_AGES)
        if not np.isfinite(change).any():
            raise InputError(
                f"{PURPOSE} needs growth in {role}, but no couple has it in two successive waves."
            )
        if formula == "0":
            if work:
                raise InputError(
                    f"The correction for selection is part of the first stage, and {role} has none. Give its "
                    "levels, or raw growth and the option first_stage."
                )
            growth.residuals[variable] = change
            warnings += Screen(panel, f"dlog_{role}" if is_given else f"log_{role}").drift()
            continue

        if formula not in regressors:
            regressors[formula] = design(formula, panel.__getitem__).by_row()
        roles_by_formula.setdefault(formula, []).append(role)
        x = np.c_[work.regressors, regressors[formula]] if work else regressors[formula]
        used = np.isfinite(change + x.sum(axis=1))
        if lost := int(np.sum(np.isfinite(change) & ~used)):
            warning = Message(
                "values-without-regressors",
                "Values of {column} left out for an empty cell in {formula}: {values:,}.",
                column=f"dlog_{role}",
                formula=formula,
                values=Count(lost),
            )
            warnings.append(warning)
        fit = regress(np.where(used, change, 0.0), np.nan_to_num(x), panel.weight * used)
        if used.sum() <= fit.rank:
            raise InputError(
                f"Nothing is left of the growth of {role} once {formula} is removed: too few rows."
            )
        growth.residuals[variable] = np.where(used, fit.residuals, np.nan)
        fits.append(fit)

    notes = [
        Message(
            "residualised",
            "Removed {formula} from {columns}.",
            formula=text,
            columns=[f"dlog_{r}" for r in names],
        )
        for text, names in roles_by_formula.items()
    ]
    correction = Selection.of(work, fits, panel.household) if work else None
    return replace(growth, selection=correction, notes=notes, warnings=warnings)


def _spans(panel: Panel) -> Int[np.ndarray, " rows"]:
    """The years that each row's growth covers, which earner 1's wage sets for all five variables."""
    if "dlog_wage" in panel:
        return np.full(len(panel), given_span(panel, "dlog_wage"))
    return span_by_row(panel, growth_spans(panel, "log_wage"))


def couple_earnings(panel: Panel) -> Column:
    """The sum of both earnings, with zero for a spouse who does not work."""
    return panel["earnings"] + np.where(panel[WORKS] == 0, 0.0, panel["spouse_earnings"])


def data_moments(panel: Panel, products: Float[np.ndarray, "31 rows"]) -> Moments:
    """The weighted mean of each of the model's `PRODUCTS`, over the rows in which it is not NaN."""
    kinds = []
    names = []
    for first, second, lagged in PRODUCTS:
        whose = (
            "consumption"
            if C in (first, second)
            else "spouse's earnings"
            if Y2 in (first, second)
            else "earnings"
        )
        kinds.append(f"covariances of growth in {whose}")
        names.append(f"{VARIABLES[first]}, {VARIABLES[second]}" + (" a wave before" if lagged else ""))
    weight = panel.weight

    def terms(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.arange(len(PRODUCTS)), products[:, rows].T, weight[rows, None]

    return clustered_means(pd.DataFrame({"moment": kinds, "of": names}), terms, panel.household)
