"""The statistics of the Global Repository of Income Dynamics (GRID), for any panel.

`study.income_dynamics` is the entry point. It lays the panel out as `incomes.Incomes`, takes the horizons
that `horizons` allows, has `measures` compute the statistics from the transformed incomes of `waves`, and
returns them as `findings.Dynamics`.
"""
