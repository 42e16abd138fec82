"""Maximum likelihood for Gaussian processes whose covariance comes from physics.

The names in `__all__` are the public API. Every module is private.
"""

import lazy_loader as _lazy_loader

from physmle._runtime import startup as _startup

__version__ = "0.1.0"

# `__init__.pyi` lists the public names. Each is imported on first use, so that `--help` is quick
# and FEniCSx stays optional.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

_startup.prepare_wheel()
