"""
How precisely is the persistence of shocks estimated?
=====================================================

In a linear income process, `rho` is the share of a persistent shock that remains a year later. A standard
error describes the objective only near the estimate. A profile shows it farther away: it holds `rho` at each
of several values, and estimates the other parameters again.

The column `rise` is how much worse the model then fits. The steeper it climbs on each side of the estimate,
the better the data determine `rho`.
"""

import matplotlib.pyplot as plt

import hetinc

panel = hetinc.income_process.simulate_panel(households=2_000, waves=8)
result = hetinc.income_process.fit(panel)
result = hetinc.profile(result, "rho")
print(result.tables["profile of rho"].round(3))
plt.figure(result.plot("profile of rho"))
