"""A result as plain text."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hetinc.estimation.result import Result


def summary(result: "Result") -> str:
    lines = [
        f"{result.model}: converged={result.converged} after {result.steps} steps, objective {result.objective:.6g}"
    ]
    lines.append(result.to_frame().to_string(float_format="{:.4f}".format))
    lines += [f"{title}: {test} p={test.p_value:.3f}" for title, test in result.tests.items()]
    lines += [f"{title}\n{table.to_string()}" for title, table in result.tables.items()]
    return "\n".join([*lines, *result.notes, *(f"Warning: {warning}" for warning in result.warnings)])
