"""Recovery rates on defaulted loans, in good times and bad.

Only the names in `__init__.pyi` are public. They load when first used, so that reading a file never
waits for PyMC.
"""

from importlib.metadata import version

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = version(__name__)
