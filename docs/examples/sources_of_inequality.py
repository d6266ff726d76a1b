"""
Where does inequality come from?
================================

HSV split the dispersion of wages, hours and consumption into tastes, risk and measurement error.
"""

import matplotlib.pyplot as plt

import hetinc

panel = hetinc.hsv.simulate_panel(households=10_000, waves=5)
result = hetinc.hsv.fit(panel, stationary=True)
print(hetinc.table(result, names=result.headline))
plt.figure(result.plot("decomposition by age"))
