"""
Has income risk grown?
======================

BPP gives the variance of permanent and transitory shocks in every year. Here the permanent one doubles.
"""

import matplotlib.pyplot as plt
import numpy as np

import hetinc

truth = hetinc.bpp.Parameters(v_perm=np.linspace(0.015, 0.03, 16))
result = hetinc.bpp.fit(hetinc.bpp.simulate_panel(truth, households=10_000))
print(hetinc.table(result, names=["phi", "psi"]))
plt.figure(result.plot("over time"))
