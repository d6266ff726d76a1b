"""From an income process to a small stationary Markov chain, with a report on its accuracy.

`chain_processes` gives the process's annual moments and drafts a chain with a slow and a fast part, and
`chain_fitting` adjusts that to the moments. A *split* is the pair of the two parts' numbers of states.
"""

from typing import Any

import numpy as np
import pandas as pd

from hetinc.errors import InputError
from hetinc.estimation.result import Result
from hetinc.lifecycle.chains import StationaryChain
from hetinc.messages import Message, as_messages
from hetinc.models import abb, gkos, income_process, kmv
from hetinc.models.growth_statistics import Statistic
from hetinc.numerics.markov import MAX_STATES
from hetinc.numerics.sizes import require_size
from hetinc.studies.chain_files import Discretised
from hetinc.studies.chain_fitting import fitted_chain
from hetinc.studies.chain_processes import Options, abb_form, gkos_form, kmv_form, linear_form

STATES = 35  # the default for the most states in all
_FEWEST_STATES = 4
_LARGE_GAP = 0.1  # relative to the process's moment. A larger one earns a warning.
_GOOD_ENOUGH = 0.07  # no further split is tried once every gap is below this
_MOST_SPLITS = 3
_LONG_HALF_LIFE = 400  # periods. Beyond it, 10,000 iterations do not find a distribution to 11 digits.
_DEATH_RANGE = (0.002, 0.5)
_HIGHEST_FLOOR = 0.8
_FORMS: dict[type, tuple[str, Any]] = {
    income_process.Parameters: ("income-process", linear_form),
    abb.Parameters: ("abb", abb_form),
    gkos.Parameters: ("gkos", gkos_form),
}


def stationary_chain(
    parameters: Any,
    result: Result | None,
    states: int | None,
    period: str | None,
    death: float | None,
    floor: float | None,
) -> Discretised[StationaryChain]:
    """Make the chain for `discretise`, whose arguments these are. `result` is the fit, if there is one."""
    states = STATES if states is None else states
    require_size("The number of states", states, _FEWEST_STATES, MAX_STATES)
    if death and not _DEATH_RANGE[0] <= death <= _DEATH_RANGE[1]:
        raise InputError(
            f"death is a yearly probability from {_DEATH_RANGE[0]} to {_DEATH_RANGE[1]}, not {death:g}."
        )
    if floor and not 0 < floor <= _HIGHEST_FLOOR:
        raise InputError(
            f"floor is a share of mean income, above 0 and up to {_HIGHEST_FLOOR}, not {floor:g}."
        )

    is_kmv = isinstance(parameters, kmv.Parameters)
    options = Options(period or ("quarter" if is_kmv else "year"), float(death or 0), float(floor or 0))
    data = _data_moments(result) if is_kmv and result else {}
    if is_kmv:
        model, form = "kmv", kmv_form(parameters, options, list(data))
    else:
        model, form_of = _FORMS[type(parameters)]
        form = form_of(parameters, options)

    targets = form.targets
    tried = []
    for split in _splits(states):
        chain, moments = fitted_chain(form.draft(*split), targets)
        gaps = np.nan_to_num((moments - targets.values) / np.asarray(targets.scales), nan=np.inf)
        tried.append((np.abs(gaps).max(), chain, moments, gaps))
        if np.abs(gaps).max() < _GOOD_ENOUGH:
            break
    worst, chain, moments, gaps = min(tried, key=lambda attempt: attempt[0])
    if np.isinf(worst):
        raise InputError("These parameters give a chain that is not finite.")

    names = [*(statistic.in_words for statistic in targets.statistics), "share of years without work"]
    report = pd.DataFrame(
        {"process": targets.values, "chain": moments, "gap in %": 100 * gaps}, pd.Index(names, name="moment")
    )
    if data:
        report.insert(0, "data", pd.Series({statistic.in_words: value for statistic, value in data.items()}))
    if not targets.values[-1]:
        report = report.iloc[:-1]

    warnings = [*_misfit_of_process(result), *form.warnings]
    if worst > _LARGE_GAP:
        warnings.append(
            Message(
                "chain-misses-by-a-tenth",
                "The chain differs from the process by over a tenth in: {moments}. More states may help.",
                moments=list(report.index[report["gap in %"].abs() > 100 * _LARGE_GAP]),
            )
        )
    if data:
        warnings += _gaps_from_data(report)
    warnings += _slow_mixing(chain)
    return Discretised(model, chain, report, tuple(warnings), (*form.notes, *_notes_on(options)))


def _splits(states: int) -> list[tuple[int, int]]:
    """The splits to try, in order. Those that use more of the states come first."""
    splits = [(states // fast, fast) for fast in (5, 3, 7, 4) if states // fast >= max(fast - 2, 3)]
    by_states_used = sorted(splits, key=lambda split: -split[0] * split[1])
    return by_states_used[:_MOST_SPLITS] or [(states // 2, 2)]


def _data_moments(result: Result) -> dict[Statistic, float]:
    """The moments to which `kmv` was fitted, apart from any that its result withholds."""
    rows = result.moments[["moment", "span", "data"]].itertuples(index=False) if len(result.moments) else []
    found = {Statistic.from_label(label, int(span)): value for label, span, value in rows}
    return {statistic: value for statistic, value in found.items() if statistic}


def _misfit_of_process(result: Result | None) -> list[Message]:
    """The fit's warning that the process is far from its data, since a faithful chain is then far too."""
    warnings = as_messages(result.warnings if result else ())
    return [warning for warning in warnings if warning.code == "model-rejected"]


def _gaps_from_data(report: pd.DataFrame) -> list[Message]:
    """A warning if the process's misfit and the chain's together come to over a tenth."""
    missed = report.index[(report["chain"] / report["data"] - 1).abs() > _LARGE_GAP]
    if missed.empty:
        return []
    return [
        Message(
            "chain-misses-data",
            "The chain differs from the data by over a tenth in: {moments}.",
            moments=list(missed),
        )
    ]


def _slow_mixing(chain: StationaryChain) -> list[Message]:
    """A warning if iterating on the transition matrix would take very long to find its distribution."""
    slowest_rate = np.sort(-np.linalg.eigvals(chain.generator).real)[1]
    half_life = np.log(2) / max(slowest_rate, 1e-12)
    if half_life < _LONG_HALF_LIFE:
        return []
    return [
        Message(
            "chain-mixes-slowly",
            "Some differences in this chain take {periods:,.0f} periods to halve. A solver that iterates to "
            "find a distribution may stop too soon, or give up. Start it from pi.",
            periods=half_life,
        )
    ]


def _notes_on(options: Options) -> list[Message]:
    """What the period and death mean for a reader of the report."""
    notes = []
    if options.period == "quarter":
        notes.append(
            Message("chain-of-quarters", "The moments are those of annual income, the sum of four quarters.")
        )
    if options.death:
        notes.append(
            Message(
                "chain-with-death",
                "Pi includes death and rebirth, with a probability of {death:g} a year. The moments of "
                "changes are those of survivors. If your model has its own death, take death * newborn from "
                "each row of Pi, and divide by 1 - death.",
                death=options.death,
            )
        )
    return notes
