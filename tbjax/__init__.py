"""tbjax: differentiable tuberculosis transmission models.

`__init__.pyi` lists the public names. Each is loaded when first used, so that importing tbjax
does not import JAX.
"""

import lazy_loader

from tbjax._runtime import configure

__version__ = "0.3.0"

configure()

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
