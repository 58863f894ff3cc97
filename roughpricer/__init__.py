"""Fast Monte Carlo pricing and calibration in the rough Bergomi model."""

import lazy_loader as _lazy_loader

from roughpricer._version import __version__ as __version__

# The public names are listed in __init__.pyi. They load on first use, so that the command line's
# help does not wait for SciPy, Numba and pandas.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
