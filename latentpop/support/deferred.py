"""Names that load on first use, so that a command waits only for the modules that it needs.

A default fit infers activity without torch, whose import would take most of the time. The modules
on that path take `torch` and `Tensor` from here. This `Tensor` serves for annotations alone.
"""

from collections import UserDict
from importlib import import_module
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, Generic, NewType, TypeVar

Value = TypeVar("Value")

if TYPE_CHECKING:
    import torch as torch
    from torch import Tensor as Tensor
else:

    class _Torch:
        def __getattr__(self, name: str) -> Any:
            return vars(self).setdefault(name, getattr(import_module("torch"), name))

    torch, Tensor = _Torch(), NewType("Tensor", object)


class Registry(UserDict[str, Any], Generic[Value]):
    """In a registry, an entry "module:name" stands for that object, which a look-up imports."""

    def __getitem__(self, key: str) -> Value:
        entry = self.data[key]
        return resolve_name(entry) if isinstance(entry, str) else entry
