"""All that is known of each family of envs or wrappers, in one file each.

A file subclasses `Adapter` or `WrapperAdapter` from `stack/adapter.py`, and that registers it.
"""

import importlib
import pkgutil

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
