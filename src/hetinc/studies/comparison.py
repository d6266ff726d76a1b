"""Every method of estimation that suits a panel, side by side, with tests of their differences.

The methods of one model estimate the same quantities under different assumptions, so a large gap between two
of them shows that an assumption matters. `differences` computes the standard error of each gap.
"""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from hetinc.data.panel import Panel
from hetinc.errors import InputError, require_known
from hetinc.estimation.result import Result, optimum_of
from hetinc.messages import on_terminal, with_code
from hetinc.models import model_named
from hetinc.report.tables import EstimatesTable, table
from hetinc.report.text import WIDTH
from hetinc.results.uncertainty import TEST_LEVEL
from hetinc.studies.differences import differences, influence_of


class _Method(NamedTuple):
    """The `options` of a model's `fit` that select a method, and what that method `assumes`, in words."""

    options: dict[str, Any]
    assumes: str


_LIKELIHOOD = _Method(
    {"method": "likelihood"},
    "the model of the first column, fitted to whole histories. Shocks need not be normal. It is the more "
    "precise if the model holds, so a significant gap from the first column is a sign that it does not.",
)
# By model, and then by method. The others are tested against the first that suits the panel.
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
# The estimates that are shown and tested. `hetinc models MODEL` defines each model's parameters.
_MAIN_ESTIMATES = {
    "bpp": ("phi", "psi", "theta", "v_xi"),
    "hsv": ("gamma", "sigma", "mean_v_omega", "mean_v_eta", "mean_v_theta", "pass_through_wage"),
    "income-process": ("rho", "v_alpha", "v_eta", "v_eps", "v_passing", "rho_passing"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The fits that `hetinc.compare` makes. Print it to see them side by side.

    Attributes:
        results: each fit, by model and then by method.
        assumptions: what each fitted method assumes, by model and then by method.
        unsuited: the error with which each of the other methods refused the panel, in the same way.
        differences: a table for each model that has two converged fits or more. It has a row for each later
            method and main estimate: its `difference` from the first method's, with a `std_error` and a
            `p_value` that allow for both using the same households.
    """

    results: dict[str, dict[str, Result]]
    assumptions: dict[str, dict[str, str]]
    unsuited: dict[str, dict[str, str]]
    differences: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def tables(self) -> dict[str, EstimatesTable]:
        """For each model, a `hetinc.table` of its main estimates, with a column for each method."""
        tables = {}
        for model, fits in self.results.items():
            estimated = {name for fit in fits.values() for name in fit.estimates}
            tables[model] = table(fits, names=[name for name in _MAIN_ESTIMATES[model] if name in estimated])
        return tables

    def __repr__(self) -> str:
        return self._summary(examples=True)

    def _summary(self, *, examples: bool = False) -> str:
        """The comparison as text. `examples` from the data are for a terminal, and must never be saved."""
        sections = []
        for model, estimates in self.tables.items():
            sections.append(f"{model}\n{estimates.to_text()}")
            sections += self._remarks_on(model, examples)

        not_fitted = []
        for model, reasons in self.unsuited.items():
            shown = {method: [on_terminal(why) if examples else str(why)] for method, why in reasons.items()}
            not_fitted += [f"{model}, {line}" for line in _once_with_methods(shown)]
        sections.append(_bulleted("Not fitted", not_fitted))
        return "\n\n".join(section for section in sections if section)

    def _remarks_on(self, model: str, examples: bool) -> list[str]:
        """The sections under one model's table: the differences, the assumptions and the warnings."""
        fits = self.results[model]
        sections = []
        if model in self.differences:
            first_method = next(iter(fits))
            title = f"Differences from {first_method}, at {TEST_LEVEL:.0%}"
            sections.append(_bulleted(title, _differences_in_words(self.differences[model])))
        assumptions = [f"{method}: {text}" for method, text in self.assumptions[model].items()]
        sections.append(_bulleted("What each assumes", assumptions))
        warnings = {}
        for method, fit in fits.items():
            warnings[method] = [with_code(warning, example=examples) for warning in fit.warnings]
        sections.append(_bulleted("WARNINGS", _once_with_methods(warnings)))
        return sections


def compare(
    panel: Panel,
    *,
    models: Sequence[str] | None = None,
    survey: Panel | None = None,
    first_stage: str | None = None,
) -> Comparison:
    """Fit every method of `bpp`, `hsv` and `income-process` that suits a panel, and test their differences.

    Each method has its default options. One that refuses the panel is listed with its reason. Within a
    model, each main estimate is compared with that of the first method that was fitted, by a test in the
    manner of Hausman (1978). The variance of a difference comes from the two estimators' influence
    functions, so neither has to be efficient.

    Args:
        panel: the data for every fit.
        models: the names of the models to fit. The default is all three.
        survey: a cross-section with consumption, which only HSV uses.
        first_stage: a formula for what to remove from logs, in every fit. The default is each model's own.

    Returns:
        An object that prints as a report. By model, it has `tables` of the main estimates and their
        `differences`. By model and then by method, it has the `results`, their `assumptions`, and the
        reasons why the others are `unsuited`.

    Raises:
        InputError: if no method suits the panel.
    """
    models = [models] if isinstance(models, str) else models
    chosen = [model.replace("_", "-") for model in models or _METHODS]
    for model in chosen:
        require_known("model to compare", model, _METHODS)

    comparison = Comparison(results={}, assumptions={}, unsuited={})
    for model in dict.fromkeys(chosen):  # each once, in the order given
        shared_options: dict[str, Any] = {"first_stage": first_stage}
        if model == "hsv":
            shared_options["survey"] = survey
        for name, method in _METHODS[model].items():
            try:
                result = model_named(model).fit(panel, **method.options, **shared_options)
            except InputError as error:
                # Unlike `str(error)`, the message itself keeps any example from the data out of its text.
                comparison.unsuited.setdefault(model, {})[name] = error.args[0]
            else:
                comparison.results.setdefault(model, {})[name] = result
                comparison.assumptions.setdefault(model, {})[name] = method.assumes
    if not comparison.results:
        raise InputError(f"No method suits this panel.\n{comparison}")

    for model, fits in comparison.results.items():
        from_first = _differences_from_first(fits, _MAIN_ESTIMATES[model])
        if from_first is not None:
            comparison.differences[model] = from_first
    return comparison


def _differences_from_first(fits: Mapping[str, Result], names: Sequence[str]) -> pd.DataFrame | None:
    """Each later method's estimates less the first's, indexed by method and name.

    A method that did not converge is left out. The result is None if the first did not, or no other did.
    """
    first, *others = fits
    others = [method for method in others if fits[method].converged]
    if not others or not fits[first].converged:
        return None
    baseline = influence_of(optimum_of(fits[first]), names)
    tables = {}
    for method in others:
        tables[method] = differences(influence_of(optimum_of(fits[method]), names), baseline)
    return pd.concat(tables, names=["method"])


def _differences_in_words(from_first: pd.DataFrame) -> list[str]:
    """A line for each method, which lists its significant differences and then the others."""
    lines = []
    for method, rows in from_first.groupby("method", sort=False):
        significant = []
        insignificant = []
        for (_, name), difference, std_error, p_value in rows.itertuples():
            text = f"{name} {difference:+.4f} ({std_error:.4f})"
            if p_value < TEST_LEVEL:
                significant.append(text)
            else:
                insignificant.append(text)
        line = f"{method}, significant: {', '.join(significant) or 'none'}."
        if insignificant:
            line += f" Not significant: {', '.join(insignificant)}."
        lines.append(line)
    return lines


def _once_with_methods(sentences_by_method: Mapping[str, Sequence[str]]) -> list[str]:
    """Each distinct sentence once, after the names of all the methods that gave it."""
    methods_by_sentence: dict[str, list[str]] = {}
    for method, sentences in sentences_by_method.items():
        for sentence in dict.fromkeys(sentences):
            methods_by_sentence.setdefault(sentence, []).append(method)
    return [f"{', '.join(methods)}: {sentence}" for sentence, methods in methods_by_sentence.items()]


def _bulleted(title: str, items: Sequence[str]) -> str:
    """A titled list, wrapped to the width of a summary, or an empty string if there are no items."""
    if not items:
        return ""
    lines = [
        textwrap.fill(item, WIDTH, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False)
        for item in items
    ]
    return "\n".join([title, *lines])
