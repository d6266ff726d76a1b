"""How well a chain keeps the moments of its process. All but the share of zeros are of positive income."""

import math
from collections.abc import Callable

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from hetinc.lifecycle import IncomeChain

_POWERS = np.arange(5)
_SPANS = (1, 5, 15)  # in years, each rounded up to the chain's period
# The gap that earns a warning: so much, plus a share of the moment.
_TOLERANCES = {
    "share": (0.002, 0.05),
    "mean": (0.03, 0.0),
    "variance": (1e-4, 0.05),
    "deviation": (1e-3, 0.03),
    "skewness": (0.1, 0.1),
    "kurtosis": (0.0, 0.15),
}
Powers = Float[np.ndarray, "5 ages"]  # the mean of x^0 to x^4, counting zero where x does not exist


def compared(chain: IncomeChain, lives: Float[np.ndarray, "households ages"]) -> pd.DataFrame:
    """The exact moments of the chain, beside those of simulated `lives` in logs, with -inf for no income."""
    chain = jax.tree.map(np.asarray, chain)
    columns = {"process": _moments(chain, *_of_lives(lives)), "chain": _moments(chain, *_of_chain(chain))}
    return pd.DataFrame(columns).rename_axis("moment")


def missed(report: pd.DataFrame) -> list[str]:
    def is_near(name: str, process: float, chain: float) -> bool:
        absolute, relative = _TOLERANCES[name.split()[0]]
        return abs(chain - process) <= absolute + relative * abs(process)

    return [name for name, *values in report.itertuples() if not is_near(name, *values)]


def _moments(chain: IncomeChain, levels: Powers, growth: Callable[[int], Powers]) -> dict[str, float]:
    ages, (mean, variance, _, _) = chain.ages, _central(levels)
    found = {"share with no income": 1 - levels[0].mean(), "mean of log income": mean.mean()}
    found |= {f"variance of log income at {ages[t]}": variance[t] for t in (0, len(ages) // 2, -1)}
    for lag in sorted({min(math.ceil(span / chain.period), len(ages) - 1) for span in _SPANS}):
        second, third, fourth = (moment.mean() for moment in _central(growth(lag))[1:])
        second, span = max(second, 1e-30), f"{lag * chain.period}-year growth"
        found[f"deviation of {span}"] = second**0.5
        found[f"skewness of {span}"] = third / second**1.5
        found[f"kurtosis of {span}"] = fourth / second**2
    return found


def _central(powers: Powers) -> list[np.ndarray]:
    raw = powers / powers[0]
    about_mean = [[math.comb(n, k) * raw[k] * (-raw[1]) ** (n - k) for k in range(n + 1)] for n in (2, 3, 4)]
    return [raw[1], *(np.sum(terms, axis=0) for terms in about_mean)]


def _of_lives(lives: np.ndarray) -> tuple[Powers, Callable[[int], Powers]]:
    lives = np.where(np.isfinite(lives), lives, np.nan)

    def powers(values: np.ndarray) -> Powers:
        term, values, found = np.isfinite(values), np.nan_to_num(values), []
        for _ in _POWERS:
            found.append(term.mean(axis=0))
            term = term * values
        return np.array(found)

    return powers(lives), lambda lag: powers(lives[:, lag:] - lives[:, :-lag])


def _of_chain(chain: IncomeChain) -> tuple[Powers, Callable[[int], Powers]]:
    positive, mass = np.asarray(chain.transitory > 0), np.asarray(chain.marginals)
    passing = np.log(np.where(positive, chain.transitory, 1.0))
    logs = chain.fixed[:, :, None, None] + chain.states[:, None, :, None] + passing[:, None, None]
    chances = (chain.draw_chances * positive[:, None])[:, None]
    given = np.array([np.sum(chances * logs**n, axis=-1) for n in _POWERS])  # by power, age, type and state

    def growth(lag: int) -> Powers:
        later = given
        for step in range(lag):
            later = later[:, 1:] @ np.swapaxes(chain.transitions[: len(mass) - 1 - step], 1, 2)
        cross = np.einsum("k,ti,atki,btki->abt", chain.type_chances, mass[:-lag], given[:, :-lag], later)
        return np.array(
            [sum(math.comb(n, k) * (-1) ** k * cross[k, n - k] for k in range(n + 1)) for n in _POWERS]
        )

    return np.einsum("k,ti,ntki->nt", chain.type_chances, mass, given), growth
