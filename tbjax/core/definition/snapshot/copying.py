"""A copy of a function with everything that it reads, made by pickling it and loading it again.

cloudpickle finds the globals, closures and helpers. This module only says what is the user's, and
so is copied, and what is shared with the original.
"""

from __future__ import annotations

import abc
import contextlib
import dataclasses
import inspect
import io
import marshal
import pickle
import sys
import sysconfig
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, GetSetDescriptorType, MemberDescriptorType, ModuleType
from typing import Any

import cloudpickle
import jax

from tbjax.core.definition.snapshot.named_functions import for_named_arrays

OUR_FOLDER = Path(__file__).parents[3]
_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))
_INSTALLED = {"site-packages", "dist-packages"}
# pickle takes these apart by itself.
_BUILT_IN = (type(None), bool, int, float, str, bytes, bytearray, tuple, list, dict, set, frozenset)
# What Python adds to a module or a class, and makes anew for its copy.
_OF_A_MODULE = ("__builtins__", "__loader__", "__spec__")
_OF_A_CLASS = ("_abc_impl", "__slotnames__")
# What a class must be given as it is made, and cannot be given afterwards.
_AT_CREATION = ("__module__", "__slots__", "__orig_bases__")
_MARSHAL_VERSION = 2  # The last that always writes the same code as the same bytes.
_registry_lock = threading.RLock()


class Unchanging:
    """A base class for objects that never change, and so need no copy."""


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """A value as it was at one moment.

    Attributes:
        pickled: All of it that could be copied.
        shared: The objects that it refers to and that were not copied.
        uncopied: Those of them that are the user's own code, which may yet change.
        home: The name of the module that counts as the user's even if it is installed.
    """

    pickled: bytes
    shared: tuple[object, ...]
    uncopied: tuple[Any, ...]
    home: str

    @classmethod
    def of(cls, value: object, home: str) -> Snapshot:
        """The value as it is now."""
        file = io.BytesIO()
        pickler = _Pickler(file, home)
        pickler.dump(value)
        return cls(file.getvalue(), tuple(pickler.shared), tuple(pickler.uncopied), home)

    def load(self) -> Any:
        """A new copy of the value, in which JAX's functions take named arrays."""
        return _Unpickler(io.BytesIO(self.pickled), self.shared).load()

    def state_of_uncopied(self) -> list[bytes]:
        """What each uncopied class or cached function holds and reads now, to tell of a change."""
        states = []
        for each in self.uncopied:
            if isinstance(each, type):
                inside = _members(each).items()
                code = [x for name, x in inside if name == "__call__" or not name.startswith("_")]
            else:
                code = [each.__wrapped__]
            states.append(Snapshot.of(code, self.home).pickled)
        return states


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, shared: tuple[object, ...]) -> None:
        super().__init__(file)
        self._shared = shared

    def persistent_load(self, number: int) -> object:
        return for_named_arrays(self._shared[number])


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, home: str) -> None:
        super().__init__(file)
        self._home = home
        self._numbers: dict[int, int] = {}
        self._of_libraries: set[int] = set()  # The ids of libraries' own variables.
        self.shared: list[object] = []
        self.uncopied: list[object] = []

    def persistent_id(self, value: object) -> int | None:
        """pickle asks this of every object. One that gets a number is not copied."""
        if id(value) not in self._numbers:
            if self._is_copied(value):
                return None
            self._numbers[id(value)] = len(self.shared)
            self.shared.append(value)
            is_code = isinstance(value, type) or hasattr(value, "cache_info")
            if is_code and self._is_users(value.__module__):
                self.uncopied.append(value)
        return self._numbers[id(value)]

    def reducer_override(self, value: Any) -> Any:
        """The user's modules, classes and functions go whole, where pickle takes only names."""
        if isinstance(value, ModuleType):
            variables = {name: x for name, x in vars(value).items() if name not in _OF_A_MODULE}
            return ModuleType, (value.__name__,), variables
        if isinstance(value, type):
            # cloudpickle would load a class as the original itself, and overwrite its attributes.
            members = _members(value)
            first = {name: members.pop(name) for name in _AT_CREATION if name in members}
            empty = value.__name__, value.__bases__, first
            return type(value), empty, members, None, None, _set_members
        if isinstance(value, CodeType):
            # cloudpickle would drop the name of the file, which errors need for the user's line.
            return marshal.loads, (marshal.dumps(value, _MARSHAL_VERSION),)
        if isinstance(value, FunctionType):
            # What a library made for the user, as `jax.vmap` does, is copied for the sake of the
            # user's function inside it. The library's own variables are not.
            if not self._is_users(value.__globals__.get("__name__", "")):
                self._of_libraries.update(map(id, value.__globals__.values()))
            with _by_value(value.__module__):
                return super().reducer_override(value)
        return NotImplemented

    def _is_copied(self, value: Any) -> bool:
        kind = type(value)
        if id(value) in self._of_libraries:
            return False
        if kind in _BUILT_IN or kind is pickle.PickleBuffer:  # The latter holds an array's numbers.
            return True
        if isinstance(value, Unchanging | jax.Array | io.IOBase):
            return False
        if isinstance(value, ModuleType):
            return self._is_users(value.__name__, value)
        if isinstance(value, type):
            return self._is_users(value.__module__) and _can_be_made_again(value)
        if callable(value) and self._is_in_a_library(value):
            return False
        if kind is FunctionType or kind in self.dispatch_table:
            return True
        try:
            parts = value.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
        except Exception:  # A lock, a connection or the like. Each refuses in its own way.
            return False
        if isinstance(parts, str):  # A name to look the object up by, as `functools.cache` gives.
            return False
        return self._is_users(kind.__module__) or not _is_a_marker(value, parts)

    def _is_in_a_library(self, function: object) -> bool:
        """Whether a library has it under its name. What a library made for the user is not."""
        if isinstance(function, jax.numpy.ufunc):
            return any(function is each for each in vars(jax.numpy).values())
        if not inspect.isroutine(function) and self._is_users(type(function).__module__):
            return False
        module, name = getattr(function, "__module__", None), getattr(function, "__name__", "")
        if not isinstance(module, str) or self._is_users(module):
            return False
        return getattr(sys.modules[module], name, None) is function

    def _is_users(self, name: str, module: ModuleType | None = None) -> bool:
        """Whether a module is the user's own. Installed libraries are taken not to change."""
        if name in ("__main__", self._home) or name not in sys.modules:
            return True
        variables = vars(module or sys.modules[name])
        # A folder without `__init__.py` has a path but no file.
        place = variables.get("__file__") or next(iter(variables.get("__path__", ())), None)
        if place is None:  # It is built into Python, or else was made by hand.
            return variables.get("__spec__") is None
        folders = Path(place).parents
        installed = not _INSTALLED.isdisjoint(Path(place).parts)
        return not (installed or _STANDARD_LIBRARY in folders or OUR_FOLDER in folders)


def _is_a_marker(value: object, parts: tuple[Any, ...]) -> bool:
    """Whether it holds nothing and is known only by its identity, as `object()` is."""
    _, arguments, *contents = parts
    only_its_class = len(arguments) == 1 and arguments[0] is type(value)
    empty = only_its_class and all(part is None for part in contents)
    return empty and type(value).__eq__ is object.__eq__


def _can_be_made_again(kind: type) -> bool:
    """An enum cannot, say. Nor can a class that was registered with JAX, since its copy is not."""
    if type(kind) not in (type, abc.ABCMeta):
        return False
    return issubclass(kind, tuple) or not jax.tree_util.is_tree_node(kind)


def _members(kind: type) -> dict[str, object]:
    """What a class holds, without the slots and the like that Python derives."""
    return {
        name: member
        for name, member in vars(kind).items()
        if name not in _OF_A_CLASS
        and not isinstance(member, MemberDescriptorType | GetSetDescriptorType)
    }


def _set_members(kind: type, members: Mapping[str, object]) -> None:
    for name, member in members.items():
        setattr(kind, name, member)


@contextlib.contextmanager
def _by_value(name: str) -> Iterator[None]:
    """Have cloudpickle copy a module's functions. That setting is global, so it is put back."""
    with _registry_lock:
        module = sys.modules.get(name)
        if module is None or name in cloudpickle.list_registry_pickle_by_value():
            yield
            return
        cloudpickle.register_pickle_by_value(module)
        try:
            yield
        finally:
            cloudpickle.unregister_pickle_by_value(module)
