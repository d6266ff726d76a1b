"""Every method that suits a panel, side by side."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from hetinc.data.panel import Panel
from hetinc.errors import InputError, require_known
from hetinc.estimation.result import Result, optimum_of
from hetinc.messages import on_terminal
from hetinc.models import model_named
from hetinc.report.tables import EstimatesTable, table
from hetinc.report.text import WIDTH
from hetinc.results.uncertainty import TEST_LEVEL
from hetinc.studies.differences import differences, influence_of


class _Method(NamedTuple):
    options: dict[str, Any]
    assumes: str


_LIKELIHOOD = _Method(
    {"method": "likelihood"},
    "the model of the first column, fitted to whole histories. Shocks need not be normal. It is the more "
    "precise if the model holds, so a significant gap from the first column is a sign that it does not.",
)
_METHODS = {
    "bpp": {
        "minimum distance": _Method(
            {},
            "consumption is a random walk; income is one too, plus a moving average; shocks come at the "
            "start of the year.",
        ),
        "likelihood": _LIKELIHOOD,
        "time-aggregated": _Method(
            {"time_aggregation": "snapshot"},
            "shocks come all through the year, income is the year's sum, and consumption is a random walk "
            "seen at the year's end.",
        ),
        "Crawley-Kuchler": _Method(
            {"method": "crawley-kuchler"},
            "income and spending are both yearly sums, and transitory effects end within two years.",
        ),
        "Commault": _Method(
            {"method": "commault"},
            "transitory income is a moving average, but consumption need not be a random walk. Its "
            "instrument is often weak, and it gives no phi.",
        ),
    },
    "hsv": {
        "minimum distance": _Method(
            {},
            "permanent shocks to wages are either wholly insured or not at all, and transitory ones are "
            "insured. It fits variances and covariances by age and year.",
        ),
        "likelihood": _LIKELIHOOD,
    },
    "income-process": {
        "levels": _Method({"growth": False}, "a fixed effect, an AR(1) and a shock that lasts one year."),
        "growth": _Method(
            {"growth": True}, "the same process, fitted to growth, so that the fixed effect drops out."
        ),
        "likelihood": _LIKELIHOOD,
        "Crawley-Holm-Tretvoll": _Method(
            {"preset": "crawley-holm-tretvoll"},
            "a random walk, a shock that lasts one year, and one that fades over a few.",
        ),
    },
}
_SHOWN = {
    "bpp": ("phi", "psi", "theta", "v_xi"),
    "hsv": ("gamma", "sigma", "mean_v_omega", "mean_v_eta", "mean_v_theta", "pass_through_wage"),
    "income-process": ("rho", "v_alpha", "v_eta", "v_eps", "v_passing", "rho_passing"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `hetinc.compare` gives. Its dicts are by model, and then by method.

    Attributes:
        results: each fit.
        assumptions: what each fitted method assumes.
        unsuited: why each of the others could not be fitted.
        differences: for each model, a row for each method and main estimate: its `difference` from the first
            method's, with a `std_error` and a `p_value` that allow for both using the same households.
    """

    results: dict[str, dict[str, Result]]
    assumptions: dict[str, dict[str, str]]
    unsuited: dict[str, dict[str, str]]
    differences: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def tables(self) -> dict[str, EstimatesTable]:
        """The main estimates of each model."""
        return {
            model: table(
                fits, names=[n for n in _SHOWN[model] if any(n in fit.estimates for fit in fits.values())]
            )
            for model, fits in self.results.items()
        }

    def __repr__(self) -> str:
        return self._summary(on_terminal)

    def _summary(self, shown: Callable[[str], str] = str) -> str:
        """As text. By default it has no example from the data, and so may be saved."""
        sections = []
        for model, estimates in self.tables.items():
            assumed = [f"{method}: {text}" for method, text in self.assumptions[model].items()]
            warned = _shared(
                {method: [*map(shown, fit.warnings)] for method, fit in self.results[model].items()}
            )
            sections.append(f"{model}\n{estimates.to_text()}")
            if model in self.differences:
                title = f"Differences from {next(iter(self.results[model]))}, at {TEST_LEVEL:.0%}"
                sections.append(_listed(title, _about_differences(self.differences[model])))
            sections += [_listed("What each assumes", assumed), _listed("WARNINGS", warned)]
        reasons = [
            f"{model}, {line}"
            for model, why in self.unsuited.items()
            for line in _shared({method: [shown(reason)] for method, reason in why.items()})
        ]
        return "\n\n".join(filter(None, [*sections, _listed("Not fitted", reasons)]))


def compare(
    panel: Panel,
    *,
    models: Sequence[str] | None = None,
    survey: Panel | None = None,
    first_stage: str | None = None,
) -> Comparison:
    """Fit every method of `bpp`, `hsv` and `income-process` that the panel suits, with default options.

    Args:
        models: only these.
        survey: a cross-section with consumption, for HSV.
        first_stage: what to remove from logs, in every fit.
    """
    models = [models] if isinstance(models, str) else models
    chosen = [model.replace("_", "-") for model in models or _METHODS]
    for model in chosen:
        require_known("model to compare", model, _METHODS)
    found = Comparison({}, {}, {})
    for model in dict.fromkeys(chosen):
        shared = {"first_stage": first_stage} | ({"survey": survey} if model == "hsv" else {})
        for method, (options, assumes) in _METHODS[model].items():
            try:
                result = model_named(model).fit(panel, **options, **shared)
            except InputError as error:
                found.unsuited.setdefault(model, {})[method] = error.args[0]  # with any example still apart
            else:
                found.results.setdefault(model, {})[method] = result
                found.assumptions.setdefault(model, {})[method] = assumes
    if not found.results:
        raise InputError(f"No method suits this panel.\n{found}")
    for model, fits in found.results.items():
        if (gaps := _differences(fits, _SHOWN[model])) is not None:
            found.differences[model] = gaps
    return found


def _differences(fits: Mapping[str, Result], names: Sequence[str]) -> pd.DataFrame | None:
    """Each later method's estimates less the first's. A search that did not converge has none."""
    first, *others = fits
    others = [method for method in others if fits[method].converged]
    if not others or not fits[first].converged:
        return None
    base = influence_of(optimum_of(fits[first]), names)
    tables = {method: differences(influence_of(optimum_of(fits[method]), names), base) for method in others}
    return pd.concat(tables, names=["method"])


def _about_differences(gaps: pd.DataFrame) -> list[str]:
    lines = []
    for method, rows in gaps.groupby("method", sort=False):
        significant, others = [], []
        for (_, name), difference, error, p_value in rows.itertuples():
            text = f"{name} {difference:+.4f} ({error:.4f})"
            if p_value < TEST_LEVEL:
                significant.append(text)
            else:
                others.append(text)
        verdicts = [f"significant: {', '.join(significant) or 'none'}."]
        if others:
            verdicts.append(f"Not significant: {', '.join(others)}.")
        lines.append(f"{method}, {' '.join(verdicts)}")
    return lines


def _shared(sentences: Mapping[str, Sequence[str]]) -> list[str]:
    """Each sentence once, after the methods that gave it."""
    distinct = dict.fromkeys(sentence for own in sentences.values() for sentence in own)
    return [f"{', '.join(m for m, own in sentences.items() if text in own)}: {text}" for text in distinct]


def _listed(title: str, items: Sequence[str]) -> str:
    lines = [textwrap.fill(item, WIDTH, initial_indent="- ", subsequent_indent="  ") for item in items]
    return "\n".join([title, *lines]) if items else ""
