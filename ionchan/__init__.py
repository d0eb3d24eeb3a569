"""Inference on single ion channels, with missed events treated exactly.

The public interface is the names in ``__all__`` and in `ionchan.plots`. Each is imported when it
is first used, so that the command line starts at once.
"""

import importlib

import lazy_loader

# The stub beside this file lists the names.
_attribute, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name != "plots"]


def __getattr__(name: str) -> object:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    return _attribute(name)
