"""
Where does inequality come from?
================================

In the model of Heathcote, Storesletten and Violante (HSV), households differ in their tastes and face shocks
to wages, of which only some can be insured. The data also have measurement error. A fit splits the dispersion
of wages, hours and consumption into the parts that are due to each.

Here the model is fitted to its own simulated data, with variances of shocks that are the same in every year
(`stationary=True`). The table has the main estimates, and the figure shows the split at each age.
"""

import matplotlib.pyplot as plt

import hetinc

panel = hetinc.hsv.simulate_panel(households=10_000, waves=5)
result = hetinc.hsv.fit(panel, stationary=True)
print(hetinc.table(result, names=result.headline))
plt.figure(result.plot("decomposition by age"))
