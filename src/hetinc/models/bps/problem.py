"""From a panel of couples and the user's options to an estimation problem.

The steps are those of the paper: residual growth, the wage block, each row's state, and then the
elasticities, which match 31 covariances of growth. All but the last are *first stages*, and are redone for
every resample.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jaxtyping import Float

from hetinc.data.influence import Rows, column_means
from hetinc.data.panel import Panel
from hetinc.errors import InputError, require_known
from hetinc.estimation.postestimation.assumptions import KeyAssumption
from hetinc.estimation.postestimation.plausibility import shock_variances
from hetinc.estimation.problems.parameters import Parameter, ParameterSpace, with_fields
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.problems.recipes import recipe
from hetinc.estimation.problems.settings import PlausibleRange
from hetinc.messages import Count, Message
from hetinc.models.bps import data, insurance, wages
from hetinc.models.bps.first_stage import Measured, Propagation
from hetinc.models.bps.human_wealth import Lifetime
from hetinc.models.bps.model import (
    PRODUCTS,
    C,
    Exposure,
    Layout,
    Parameters,
    Product,
    State,
    by_wave,
    moments,
)
from hetinc.models.bps.postestimation import review
from hetinc.models.bps.presets import AGE_GROUPS, COLUMNS, CROSS_ELASTICITIES, ELASTICITIES, PRESETS
from hetinc.models.bps.state import shares_of, taxes_of, typical_levels
from hetinc.numerics.sizes import padded_size, require_size

_OTHER_SCALES = (0.75, 0.9, 1.1)  # of measurement error, at which every fit is repeated
_SHOWN_AT_EACH_SCALE = (
    "eta_c_p",
    "eta_h1_w1",
    "eta_h2_w2",
    "pass_through_1",
    "pass_through_2",
    "share_labour_1",
)
_WEAK_STD_ERROR = 0.5  # of an elasticity or of beta
_MANY_ROWS = 0.1  # if more than this share of the rows with growth lack a state, that is a warning
_PLAUSIBLE = (
    PlausibleRange(
        ELASTICITIES[:3],
        0.0,
        5.0,
        "such an elasticity is seldom outside 0 to 2",
        "consumption, earnings and hours",
    ),
    PlausibleRange(
        ("pass_through_1", "pass_through_2"),
        -0.5,
        1.5,
        "the share of a shock that is spent lies from 0 to 1",
        "consumption and wealth",
    ),
    PlausibleRange(
        ("mean_pi",), 0.005, 0.8, "wealth is usually 0.05 to 0.4 of all resources", "wealth and earnings"
    ),
    shock_variances(*wages.FIELDS, "v_mu_c", columns="earnings, hours and consumption"),
)
_RATIO_RANGE = (0.1, 10.0)  # of consumption to earnings, outside which their units must differ


@recipe
def problem(
    panel: Panel,
    *,
    preset: str | None = None,
    separable: bool = False,
    stationary: bool = False,
    age_groups: Sequence[int] | None = None,
    first_stage: str | Mapping[str, str] | None = None,
    selection: str | None = None,
    tax_progressivity: float | str | None = None,
    tax_rate: float | str | None = None,
    error_shares: Sequence[float] = (0.04, 0.23, 0.13),
    error_scale: float = 1.0,
    estimate_shares: bool = False,
    earnings_profile: str = "poly(age, 3)",
    spouse_earnings_profile: str = "poly(spouse_age, 3)",
    retirement_age: int = 65,
    interest_rate: float = 0.02,
    fix: Mapping[str, float] | None = None,
    free: Sequence[str] | None = None,
) -> Problem:
    """Estimate how far family labour supply, taxes and saving insure a couple against each one's wage shocks.

    The model is that of Blundell, Pistaferri and Saporta-Eksten (2016). Each earner's log wage has permanent
    and transitory shocks, which are correlated between the two. The responses of consumption and of both
    earnings depend on six Frisch elasticities, on the progressivity of taxes `mu`, and on three shares: `pi`,
    that of assets in the sum of assets and human wealth; `s`, earner 1's in human wealth; and `q`, earner 1's
    in earnings in the wave before.

    The variances of wage shocks are estimated first, from wages alone. The elasticities then match 31
    covariances of growth by minimum distance (GMM), each weighted by the square of its number of rows.
    Standard errors allow for both steps, and for human wealth. It needs three waves or more, at any spacing.

    Args:
        panel: `id`, `year`, `age`, `spouse_age`, `consumption`, `wealth`, and two of `earnings`, `hours` and
            `wage` for each earner, the spouse's with `spouse_` in front. Amounts are real and yearly. A
            spouse who does not work has zero earnings. Columns `pi`, `s` and `q` are used if they are there,
            and so is residual growth, as in `dlog_wage`.
        preset: `"table4-1"`, `"table4-3"` or `"table4-4"` for that column of the paper's Table 4.
        separable: hold `eta_c_w1`, `eta_c_w2` and `eta_h1_w2` at zero.
        stationary: estimate one variance of each wage shock for all ages.
        age_groups: the first age of each group of variances but the youngest. The default is 38, 43, 48 and
            53, less any that would leave a group with few couples.
        first_stage: the regressors to remove from growth, or a dict of them by variable, such as `wage`. The
            default is year effects and a quadratic in each age, and nothing for growth that is given.
        selection: the regressors of a probit of the spouse's work, to correct for selection into it. One of
            them should be absent from the first stage. The default is no correction.
        tax_progressivity: `mu`, as a number or a column's name. Taxes leave `chi * Y ** (1 - mu)` of the
            couple's earnings Y. The default is the column `mu`, or else 0.
        tax_rate: the average rate of tax, as a number for all couples together or as a column's name. The
            default follows from the column `chi` if that goes with `mu`, and is otherwise 0.
        error_shares: the shares of the variances of log earnings, hours and wages that are measurement error.
            The default is the paper's 0.04, 0.23 and 0.13.
        error_scale: a factor on those shares. Every fit is repeated at 0.75, 0.9 and 1.1 times this.
        estimate_shares: estimate `pi`, `s` and `q` even if the panel has such columns.
        earnings_profile, spouse_earnings_profile: the regressors that predict each earner's future earnings,
            for human wealth, such as `"C(education) * poly(age, 3)"`. The default is a cubic in age.
        retirement_age: earner 1's last age at work, for human wealth.
        interest_rate: the real rate at which human wealth is discounted.
        fix: parameters and the values at which to hold them, such as `beta`, which is otherwise zero.
        free: `["beta"]` to estimate outside insurance.

    Returns:
        From `fit`, a `Result` with the estimates, standard errors, tests and warnings. From `problem`, the
        estimation problem, not yet solved, to pass to `hetinc.estimate`.

    Raises:
        InputError: if the data lack a column, have too few waves, or have shares or taxes out of range.

    Example:
        >>> panel = hetinc.bps.simulate_panel(households=3_000)  # the true pass-through is 0.33
        >>> result = hetinc.bps.fit(panel)
        >>> 0.25 < result.estimates["pass_through_1"] < 0.4
        True
    """
    as_published = preset is not None
    if preset is not None:
        require_known("preset", preset, PRESETS)
        separable = separable or COLUMNS[preset].separable
        stationary = stationary or COLUMNS[preset].stationary
    assumed = _assumptions(error_shares, error_scale)
    require_size("retirement_age", retirement_age, 20, 100)
    if not -0.1 <= interest_rate <= 0.5:
        raise InputError(f"The interest_rate must be from -0.1 to 0.5, as in 0.02, not {interest_rate:g}.")

    panel = data.prepare(panel)
    growth = data.residual_growth(panel, first_stage, selection)
    rows = Rows(panel.household, panel.weight)
    ages = np.array([panel[age] for age in data.AGES])
    notes = [*growth.notes]
    warnings = [*growth.warnings]

    # The wage block, and the other first stages that set fields of the parameters.
    groups = _age_groups(age_groups, stationary)
    if (
        age_groups is None
        and not as_published
        and groups != (merged := wages.well_filled(groups, ages, growth))
    ):
        note = Message(
            "age-groups-merged",
            "Some age groups have few couples, so the variances of wage shocks are for: {groups}.",
            groups=list(wages.group_names(merged)) or "all ages together",
        )
        notes.append(note)
        groups = merged
    exposure = Exposure.of(ages, growth.span, np.array(groups))
    if as_published:
        exposure = exposure._replace(errors=(2 * exposure.now, -exposure.now))
    wage_block = wages.WageBlock.of(rows, growth, exposure)
    log_variances = wages.log_variances(panel, growth, exposure)
    assumed = replace(
        assumed, age_groups=np.array(groups, float), log_variances=log_variances.values.reshape(2, 3, -1)
    )
    taxes = taxes_of(panel, tax_progressivity, tax_rate)
    autocovariance = growth.products([Product(C, C, True)])
    consumption_error = column_means(rows, -autocovariance.T)
    measured = Measured(
        assumed,
        wage_block,
        log_variances,
        typical_levels(panel, taxes, geometric=not as_published),
        consumption_error if as_published else None,
    )
    template = with_fields(assumed, measured.fields_at(error_scale))
    if not _RATIO_RANGE[0] < template.consumption_ratio < _RATIO_RANGE[1]:
        warning = Message(
            "consumption-unlike-earnings",
            "Typical consumption is {ratio:.2g} times earner 1's earnings after tax. The model needs all "
            "of a couple's yearly spending, in the units of earnings.",
            ratio=float(template.consumption_ratio),
        )
        warnings.append(warning)

    # Each row's state. Lagged moments depend on neither pi nor s, so a row without those still serves them.
    lifetime = Lifetime(
        (earnings_profile, spouse_earnings_profile), retirement_age, interest_rate, as_published
    )
    shares = shares_of(panel, growth, taxes, lifetime, estimate_shares)
    notes += [taxes.note, shares.note]
    pi, s, q, mu = shares.state
    has_taxes = np.isfinite(np.add(q, mu))
    has_state = has_taxes & np.isfinite(np.add(pi, s))
    is_lagged = np.array([product.lagged for product in PRODUCTS])[:, None]
    products = np.where(np.where(is_lagged, has_taxes, has_state), growth.products(PRODUCTS), np.nan)
    has_growth = np.isfinite(growth.residuals).any(axis=0)
    if not (has_growth & has_state).any():
        raise InputError("No row with growth has all of pi, s, q and mu. Check wealth and both earnings.")
    if lacking := int(np.sum(has_growth & ~has_state)):
        message = Message(
            "rows-without-state",
            "Rows with growth that lack pi, s, q or mu, and so serve the wage block and at most the lagged "
            "moments: {rows:,}. A pi outside -1 to 1 counts as lacking.",
            rows=Count(lacking),
        )
        (warnings if lacking > _MANY_ROWS * has_growth.sum() else notes).append(message)

    used = np.flatnonzero(has_taxes & has_growth)
    weights = panel.weight * np.isfinite(products)
    layout = _layout(
        used, shares.state, exposure, weights, panel.weight * has_state, wages.group_names(groups)
    )
    space = _space(template, separable, None if as_published else float(consumption_error.values[0]))
    return Problem(
        moments,
        space,
        data.data_moments(panel, products),
        layout,
        weights=(weights.sum(axis=1) / weights.sum(axis=1).max()) ** 2,
        model="bps",
        first_stage=Propagation(measured, shares, layout, used, products),
        derived=insurance.derived,
        headline=insurance.headline(with_outside="beta" in [*(fix or ()), *(free or ())]),
        assumptions={"error_scale": KeyAssumption(_OTHER_SCALES, _SHOWN_AT_EACH_SCALE, measured.fields_at)},
        plausible=_PLAUSIBLE,
        review=partial(review, growth, ages, exposure),
        samples={"panel": panel},
        notes=notes,
        warnings=warnings,
        chosen={"age_groups": groups},
        sizes={"age_groups": groups},
    )


def _assumptions(error_shares: Sequence[float], error_scale: float) -> Parameters:
    """Parameters with the user's assumptions on measurement error, once those are checked."""
    if len(error_shares) != 3 or not all(0 <= share < 1 for share in error_shares):
        raise InputError(
            f"error_shares must be three shares from 0 to 1 (earnings, hours, wages), not {error_shares}."
        )
    if not (error_scale > 0 and error_scale * max(error_shares) < 1):
        raise InputError(
            f"error_scale must be positive, and leave each share below 1, but is {error_scale:g}."
        )
    return Parameters(error_shares=np.array(error_shares, float), error_scale=float(error_scale))


def _age_groups(given: Sequence[int] | None, stationary: bool) -> list[int]:
    """The first age of each group but the youngest, before any are merged."""
    if given is None:
        return [] if stationary else list(AGE_GROUPS)
    if stationary and len(given):
        raise InputError("A stationary fit has one variance for all ages, so it takes no age_groups.")
    if any(later <= earlier for earlier, later in itertools.pairwise(given)):
        raise InputError(f"age_groups must be rising ages, such as [38, 43, 48, 53], not {list(given)}.")
    return list(given)


def _layout(
    used: np.ndarray,
    state: State,
    exposure: Exposure,
    weights: Float[np.ndarray, "31 rows"],
    average: Float[np.ndarray, " rows"],
    groups: tuple[str, ...],
) -> Layout:
    """The layout of the rows `used`, padded with rows of no weight so that resamples share one program."""
    padding = padded_size(len(used)) - len(used)

    def padded(values: np.ndarray) -> np.ndarray:
        return np.pad(values[..., used], [(0, 0)] * (values.ndim - 1) + [(0, padding)])

    def adding_to_one(values: np.ndarray) -> np.ndarray:
        return values / np.maximum(values.sum(axis=-1, keepdims=True), np.finfo(float).tiny)

    # A share that is not known has no weight, but must be a number at which the model is finite.
    pairs = zip(padded(np.array(state)), State(), strict=True)
    known = State(*(np.where(np.isfinite(values), values, typical) for values, typical in pairs))
    return Layout(
        known,
        jax.tree.map(padded, exposure),
        by_wave(adding_to_one(padded(weights))),
        adding_to_one(padded(average)),
        groups,
    )


def _space(template: Parameters, separable: bool, consumption_error: float | None) -> ParameterSpace:
    """The elasticities, outside insurance and, if it has a starting value, `v_mu_c`."""
    parameters = []
    for name in ELASTICITIES:
        is_cross = name in CROSS_ELASTICITIES
        start = 0.0 if is_cross else 0.5
        parameters.append(Parameter(name, start, fixed=is_cross and separable, weak_above=_WEAK_STD_ERROR))
    parameters.append(Parameter("beta", 0.0, upper=1.0, fixed=True, weak_above=_WEAK_STD_ERROR))
    if consumption_error is not None:
        parameters.append(Parameter("v_mu_c", max(consumption_error, 0.0), 0.0))
    return ParameterSpace(parameters, template)
