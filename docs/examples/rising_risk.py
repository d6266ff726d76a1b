"""
Has income risk grown?
======================

The model of Blundell, Pistaferri and Preston (2008) estimates the variances of permanent and of transitory
shocks to income in each year. Here the data are simulated so that the permanent one, `v_perm`, doubles from
0.015 to 0.03, and the figure shows how well the estimates follow it.

The table has `phi` and `psi`, which are the shares of a permanent and of a transitory shock that pass through
to consumption.
"""

import matplotlib.pyplot as plt
import numpy as np

import hetinc

truth = hetinc.bpp.Parameters(v_perm=np.linspace(0.015, 0.03, 16))
panel = hetinc.bpp.simulate_panel(truth, households=10_000)
result = hetinc.bpp.fit(panel)
print(hetinc.table(result, names=["phi", "psi"]))
plt.figure(result.plot("over time"))
