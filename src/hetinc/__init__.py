"""Income risk and how much of it households insure.

Importing hetinc switches JAX to float64 for the whole process. Everything else loads on first use,
so that the command line starts quickly.
"""

import os
import sys

__version__ = "0.1.0"

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"
