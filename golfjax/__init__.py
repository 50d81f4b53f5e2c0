"""Gaussian orthogonal latent factor (GOLF) processes in JAX.

`__init__.pyi` lists the public names. Each is imported when it is first used, so that a modeller
loads nothing for files.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
