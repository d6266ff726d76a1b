"""Which of a panel's measures of income to use when the user names none."""

import numpy as np

from hetinc.data import roles
from hetinc.data.panel import Panel

_VARIABLES = ("income", "earnings", "wage")


def default_variable(panel: Panel, preferred: tuple[str, ...] = _VARIABLES) -> str:
    """Choose the variable to fit when the user gives none.

    A variable whose column the user named comes first, then one that has a column with some values, and then
    one that the panel can derive from other columns. The level, the log and growth all count as its column.

    Args:
        panel: the data.
        preferred: the candidates. Ties go to the earliest, so the first is returned if the panel has none.
    """

    def priority(variable: str) -> tuple[bool, bool, bool]:
        forms = [prefix + variable for prefix in roles.PREFIXES]
        is_named = not panel.named.isdisjoint(forms)
        has_values = any(form in panel.columns and not np.isnan(panel[form]).all() for form in forms)
        is_available = any(form in panel for form in forms)
        return is_named, has_values, is_available

    return max(preferred, key=priority)
