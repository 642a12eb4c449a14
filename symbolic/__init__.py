"""Observability analysis and state estimators, derived from acausal sympy equations.

The names in ``__init__.pyi`` are the public API. Every module below is private, except
``symobs.models``. Names load on first use, so that ``symobs --help`` starts at once.
"""

import lazy_loader

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = _names
