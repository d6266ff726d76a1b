"""How often the warnings about a table of moments fire: on clean tables, and on those with each fault.

The tables are measured from unbalanced, heavy-tailed panels. Half have the PSID's cells, and half rotate.
"""

import numpy as np
import pandas as pd
from designs import bpp, hsv, income_process
from designs.untidy import PATTERNS
from harness import Experiment

import hetinc
from hetinc.models import model_named

# For each kind of table: its model, its design, and the options that shape its moments.
TABLES = {
    "income levels": ("income-process", income_process, {"growth": False, "max_lag": 8}),
    "income growth": ("income-process", income_process, {"growth": True, "max_lag": 8}),
    "bpp": ("bpp", bpp, {}),
    "hsv": ("hsv", hsv, {}),
}


def table_of(model, samples, options):
    """The table and the covariance that a researcher would export."""
    moments = hetinc.measure_moments(model, **samples, **options).moments
    used = moments.used & (moments.std_errors > 0)
    table = moments.labels.assign(value=moments.values, std_error=moments.std_errors)
    return table[used].reset_index(drop=True), moments.covariance[np.ix_(used, used)]


def terms_of(model, table):
    """For each moment, a key of its first term and one of its second."""
    if model == "income-process":
        return table["age"], table["age"] + table["lag"]
    names = table["moment"].str.extract(r"\((d?[ywhc])[^,)]*(?:, (d?[ywhc]))?")
    first = names[0] + table["year"].astype(str)
    second = names[1].fillna(names[0]) + (table["year"] + table.get("lead", 0)).astype(str)
    age = table["age"].astype(str) if model == "hsv" else ""
    return first + age, second + age


def with_correlations(model, table):
    """Variances on the diagonal and correlations off it, as papers often print them."""
    first, second = terms_of(model, table)
    is_variance = first == second
    variances = table["value"][is_variance].set_axis(first[is_variance])
    correlations = table["value"] / np.sqrt(first.map(variances) * second.map(variances))
    return table.assign(value=table["value"].where(is_variance, correlations)).dropna(subset="value")


def warns(model, table, covariance=None):
    """Whether reading the table, or taking its labels for the model's, gives a warning."""
    read = hetinc.read_moments(table, covariance)
    return bool(read.warnings or model_named(model).problem(read).moments.warnings)


def main():
    experiment = Experiment(__doc__)
    samples, faulty = (2, 2) if experiment.quick else (200, 20)
    rows = []
    for title, (model, design, options) in TABLES.items():
        for seed in range(samples):
            rng = np.random.default_rng(seed)
            table, covariance = table_of(model, design.draw(rng, PATTERNS[seed % 2], False), options)
            row = {"table": title, "clean": warns(model, table, covariance)}
            if seed < faulty:
                order = rng.permutation(len(table))
                row["correlations"] = warns(model, with_correlations(model, table))
                row["covariance out of order"] = warns(model, table, covariance[np.ix_(order, order)])
            rows.append(row)
    shares = pd.DataFrame(rows).set_index("table").astype(float).groupby("table").mean()
    print(f"The share with a warning, of {samples} clean tables and {faulty} with each fault:\n{shares}")
    experiment.record(samples=samples, faulty=faulty, shares=shares.to_dict("index"))


if __name__ == "__main__":
    main()
