"""The rest of Fan & Fan (2008): its other rules, its formulas and its studies; see docs/paper.md.

Each name of `__init__.pyi` is imported when first used.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
