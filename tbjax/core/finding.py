"""Models by name: a shipped one, or `path/to/file.py:name`."""

import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

from tbjax._errors import InputError, require_known
from tbjax._files import digest
from tbjax.core.definition.model import Model
from tbjax.core.definition.snapshot import blame

USER_MODULE = "_tbjax_user_"  # How the names of modules made from users' files start.
# For each file that was run, the names of the modules beside it that it imported.
_NEIGHBOURS: dict[Path, list[str]] = {}


def _shipped() -> dict[str, Callable[..., Model]]:
    """The functions that build the shipped models, by name.

    This is the engine's one way to them, by a name that a user or a stored result gives. They
    are built on the engine, so they are looked up only when a name is asked for.
    """
    models = importlib.import_module("tbjax.models")
    return {name: getattr(models, name) for name in models.__all__}


def find_model(name: str, **options: object) -> Model:
    """A model by its name, as the commands find it.

    Args:
        name: The name of a shipped model, or `path/to/file.py:name` for a model in a file or a
            function there that returns one. The file is run at each call, like any Python program.
            If it holds one model, `:name` may be left out.
        **options: The arguments of the function that builds the model.

    Returns:
        The model.

    Examples:
        >>> import tbjax
        >>> tbjax.find_model("mdr_treatment").name
        'mdr_treatment'
    """
    if ".py:" in name or name.endswith(".py"):
        return _from_file(name, options)
    require_known(name, _shipped(), "model")
    return _build(_shipped()[name], name, options)


def option_names(name: str) -> list[str]:
    if name not in _shipped():
        return []
    return list(inspect.signature(_shipped()[name]).parameters)


def _build(factory: Callable[..., Model], name: str, options: dict[str, object]) -> Model:
    known = inspect.signature(factory).parameters
    for option, value in options.items():
        require_known(option, known, f"option of {name}")
        if isinstance(known[option].default, bool) and not isinstance(value, bool):
            raise InputError(f"The option {option} is true or false, not {value!r}.")
    return factory(**options)


def is_shipped(model: Model) -> bool:
    """Whether its name and options are enough to build the same equations again."""
    if model.name not in _shipped() or model.file:
        return False
    again = find_model(model.name, **dict(model.options))
    fields = (
        "flows",
        "forces",
        "outputs",
        "start",
        "schedules",
        "start_year",
        "equilibrium",
        "compartments",
        "programme",
    )
    return all(getattr(model, field) == getattr(again, field) for field in fields)


def _run(path: Path, source: bytes) -> ModuleType:
    """The file as a module. It and its neighbours always run again: what they read may be new."""
    name = f"{USER_MODULE}{digest(bytes(path) + source)[:16]}"
    for neighbour in _NEIGHBOURS.get(path, []):
        sys.modules.pop(neighbour, None)
    location = importlib.util.spec_from_file_location(name, path)
    assert location is not None
    module = sys.modules[name] = importlib.util.module_from_spec(location)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # So that it can import its neighbours.
    before = set(sys.modules)
    try:
        exec(compile(source, path, "exec"), vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    finally:
        new = sys.modules.keys() - before
        _NEIGHBOURS[path] = [each for each in new if _lies_beside(each, path)]
    return module


def _lies_beside(module: str, path: Path) -> bool:
    file = getattr(sys.modules[module], "__file__", None)
    return file is not None and Path(file).parent == path.parent


def _from_file(spec: str, options: dict[str, object]) -> Model:
    file, _, name = spec.rpartition(":") if ".py:" in spec else (spec, "", "")
    path = Path(file).resolve()
    if not path.is_file():
        raise InputError(f"There is no file {file}. Give a model as path/to/file.py:name.")
    source = path.read_bytes()
    try:
        found = vars(_run(path, source))
        candidates = [key for key, value in found.items() if isinstance(value, Model)]
        name = name or (candidates[0] if len(candidates) == 1 else "")
        if name not in found:
            require_known(name, candidates, f"model in {file}")
        model = found[name]
        if inspect.isroutine(model):
            model = _build(model, name, options)
        else:
            for option in options:
                require_known(option, (), f"option of {name}")
    except Exception as error:
        raise InputError(blame(error, path)) from None
    if not isinstance(model, Model):
        raise InputError(f"{name} in {file} is not a tbjax.Model, nor a function that returns one.")
    return model.replace(
        file=f"{path}:{name}",
        file_digest=digest(source),
        options={k: v for k, v in options.items() if k != "demography"},
    )
