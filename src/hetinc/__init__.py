"""Income risk and how much of it households insure.

Importing hetinc switches JAX to float64 for the whole process. Everything else loads on first use,
so that the command line starts quickly.
"""

import os
import sys

import lazy_loader

from hetinc.runtime import source as _source  # noqa: F401  (first, to see any later edit of a file)

__version__ = "0.4.0"

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

# JAX would take three quarters of a GPU's memory in each process, and so shut out a second worker.
if not {"XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"} & os.environ.keys():
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

# The public names are in __init__.pyi, where editors and type checkers see them too.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
