"""The parameters that a fit of HSV estimates: their names, their bounds, and the ties between years.

Some years' variances are not identified: those of years without a wave and, with cohort effects, some at the
ends of the sample. They are tied to their neighbours, following Section D of Heathcote, Storesletten and
Violante (2012). `problem.py` then fixes whatever a preset assumes.

The `SHOCK_VARIANCES` are those of the two permanent shocks to wages, `v_omega` (uninsurable) and `v_eta`
(insurable), and of the transitory one, `v_theta`. The `ENTRY_VARIANCES` are those of the two permanent
components at entry, `v_alpha0` and `v_kappa0`, and of the fixed distaste for work, `v_phi`. With "cohort
effects" these differ by year of entry. `gamma` is risk aversion, `sigma` the inverse Frisch elasticity, and
`tau` the progressivity of taxes.
"""

from collections.abc import Mapping
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from hetinc.estimation.objectives.objective import Coordinates
from hetinc.estimation.problems.parameters import Parameter, ParameterSpace, parameters_by_year
from hetinc.messages import Message
from hetinc.models.hsv.model import ENTRY_VARIANCES, SHOCK_VARIANCES, Parameters

# The parameters that every fit has besides the variances of shocks, in the order of its table of estimates.
_FIRST_NAMES = (
    "gamma",
    "sigma",
    "tau",
    "v_phi",
    "v_phi_alpha",
    "v_zeta",
    "v_alpha0",
    "v_kappa0",
    "v_mu_y",
    "v_mu_h",
)
_PERMANENT_SHOCK_VARIANCES = ("v_omega", "v_eta")

# The lower bounds of sigma and tau keep sigma + tau, and so the Frisch elasticity, positive.
_BOUNDS = {"gamma": (0.05, 30.0), "sigma": (0.1, 100.0), "tau": (-0.09, 0.9), "v_phi_alpha": (-1.0, 1.0)}
_BOUNDS_OF_A_VARIANCE = (0.0, np.inf)
# An estimate with a larger standard error than this is reported as weakly determined.
_WEAK_ABOVE = {"gamma": 1.0, "sigma": 2.0, "tau": 0.1}
_VARIANCE_WEAK_ABOVE = 0.05

_COHORT_EFFECTS_TIES = Message(
    "hsv-cohort-effects-ties",
    "With cohort effects, the first year's v_omega and v_eta are set equal to the second's, and the "
    "last wave's v_kappa0 to that of the wave before.",
)


def parameter_space(
    calendar: np.ndarray,
    waves: np.ndarray,
    start: Mapping[str, float],
    *,
    has_consumption: bool,
    stationary: bool,
    cohort_effects: bool,
) -> tuple[ParameterSpace, list[Message]]:
    """List the parameters to estimate, with their starting values, bounds and ties.

    Args:
        calendar: every year from the first wave to the last.
        waves: the years in which wages are observed.
        start: starting values by name. Any other parameter starts at its default in `Parameters`.
        has_consumption: whether there are consumption data. Without them `v_mu_c` is not a parameter.
        stationary: whether each shock has one variance, rather than one a year such as `v_omega[1985]`.
        cohort_effects: whether each variance at entry has a value for each year of entry.

    Returns:
        The parameter space, and warnings that say which years are tied to others.
    """
    names = list(_FIRST_NAMES)
    if has_consumption:
        names.append("v_mu_c")
    names += SHOCK_VARIANCES

    varying_by_year: list[str] = []
    if not stationary:
        varying_by_year += SHOCK_VARIANCES
    if cohort_effects:
        varying_by_year += ENTRY_VARIANCES

    parameters = []
    for name in names:
        lower, upper = _BOUNDS.get(name, _BOUNDS_OF_A_VARIANCE)
        parameter = Parameter(
            name,
            start.get(name, getattr(Parameters(), name)),
            lower,
            upper,
            weak_above=_WEAK_ABOVE.get(name, _VARIANCE_WEAK_ABOVE),
            log_interval=name == "gamma",  # its standard error grows with its estimate
        )
        if name not in varying_by_year:
            parameters.append(parameter)
            continue
        ties = _ties(name, calendar, waves, cohort_effects)
        one_for_each_year = parameters_by_year(parameter, calendar, calendar[:, None].tolist())
        for year, of_year in zip(calendar, one_for_each_year, strict=True):
            parameters.append(replace(of_year, tied=ties.get(year)))

    warnings = []
    years_without_wave = np.setdiff1d(calendar, waves).tolist()
    if varying_by_year and years_without_wave:
        warnings.append(
            Message(
                "hsv-years-without-wages",
                "The panel has no wages in {years}. Growth across such a year spans it, so only sums of "
                "permanent variances are known: its v_omega and v_eta are set equal to the next wave's.",
                years=years_without_wave,
            )
        )
    if cohort_effects and not stationary:
        warnings.append(_COHORT_EFFECTS_TIES)
    return ParameterSpace(parameters, Parameters(v_mu_c=0.0)), warnings


def _ties(
    name: str, calendar: np.ndarray, waves: np.ndarray, cohort_effects: bool
) -> dict[int, dict[str, float]]:
    """The years in which the variance `name` is not identified, each as a weighted sum of other years.

    In a year without a wave, a permanent shock's variance equals the next wave's, and any other variance is
    interpolated linearly: `{1982: {"v_theta[1983]": 0.5, "v_theta[1981]": 0.5}}`. With cohort effects, the
    first wave's permanent variances equal the second's, and the last wave's `v_kappa0` equals the one before.
    """
    ties = {}
    for year in np.setdiff1d(calendar, waves):
        previous_wave = waves[waves < year][-1]
        next_wave = waves[waves > year][0]
        if name in _PERMANENT_SHOCK_VARIANCES:
            ties[year] = {f"{name}[{next_wave}]": 1.0}
        else:
            weight_on_next = (year - previous_wave) / (next_wave - previous_wave)
            ties[year] = {
                f"{name}[{next_wave}]": weight_on_next,
                f"{name}[{previous_wave}]": 1 - weight_on_next,
            }
    if cohort_effects and name in _PERMANENT_SHOCK_VARIANCES:
        ties[waves[0]] = {f"{name}[{waves[1]}]": 1.0}
    if cohort_effects and name == "v_kappa0":
        ties[waves[-1]] = {f"{name}[{waves[-2]}]": 1.0}
    return ties


class FrischCoordinates(Coordinates):
    """A change of variables by which the optimiser searches over the Frisch elasticity, `1 / sigma`.

    The moments are nearly linear in that elasticity, whereas they flatten out as `sigma` itself grows. The
    other parameters are searched as they are.

    Attributes:
        is_sigma: for each free parameter, whether it is `sigma`.
    """

    is_sigma: Bool[ArrayLike, " free"]

    @classmethod
    def of(cls, space: ParameterSpace) -> "FrischCoordinates":
        """Build the coordinates for the free parameters of `space`. The bounds of `sigma` invert and swap."""
        is_sigma = np.array([parameter.name == "sigma" for parameter in space.free])
        lower, upper = space.bounds
        with np.errstate(divide="ignore"):  # other parameters have bounds of zero, whose inverse is not used
            search_lower = np.where(is_sigma, 1 / upper, lower)
            search_upper = np.where(is_sigma, 1 / lower, upper)
        return cls(search_lower, search_upper, is_sigma)

    def to_free(self, point: np.ndarray | Array) -> np.ndarray | Array:
        """Convert a point of the search to the free parameters, by inverting `sigma`'s entry."""
        # The inner `where` avoids dividing by a variance of zero, which would make derivatives NaN.
        if isinstance(point, np.ndarray):
            return np.where(self.is_sigma, 1 / np.where(self.is_sigma, point, 1.0), point)
        return jnp.where(self.is_sigma, 1 / jnp.where(self.is_sigma, point, 1.0), point)

    def from_free(self, x: np.ndarray | Array) -> np.ndarray | Array:
        """Convert the values of the free parameters to a point of the search, by the same inversion."""
        return self.to_free(x)
