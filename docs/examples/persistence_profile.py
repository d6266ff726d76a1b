"""
How sure is the persistence of shocks?
======================================

A profile holds `rho` at each of several values and estimates the rest again.
"""

import matplotlib.pyplot as plt

import hetinc

panel = hetinc.income_process.simulate_panel(households=2_000, waves=8)
result = hetinc.profile(hetinc.income_process.fit(panel), "rho")
print(result.tables["profile of rho"].round(3))
plt.figure(result.plot("profile of rho"))
