"""Features Annealed Independence Rules (Fan & Fan 2008), out of core on Dask.

The public names are those of `__init__.pyi`, of `fair_dask.paper` and of `fair_dask.plots`. Each is imported
when first used, so that the command line starts quickly.
"""

import lazy_loader

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("paper", "plots")]
