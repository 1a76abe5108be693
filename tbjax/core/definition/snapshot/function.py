"""One of a model's functions: always with the same answer, and with errors that say where."""

import functools
import inspect
import pickle
import traceback
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from types import CodeType, FunctionType, MethodType
from typing import Generic, ParamSpec, TypeVar, cast

import cloudpickle

from tbjax._errors import InputError
from tbjax.core.definition.snapshot.copying import OUR_FOLDER, Snapshot, Unchanging

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
T = TypeVar("T")

_ADVICE = {
    "TracerBoolConversionError": (
        "a Python `if`, `min` or `max` on a traced value. Use jnp.where or p.ramp."
    ),
    "TracerIntegerConversionError": (
        "a parameter or the time is used as a whole number, such as in `range` or as an index. "
        "Make a count an argument of a function that builds the model. For a table, use Knots."
    ),
    "ConcretizationTypeError": "NumPy or math is used on a traced value. Use jax.numpy.",
    "TracerArrayConversionError": "NumPy or math is used on a traced value. Use jax.numpy.",
}
_INTERPOLATOR_ADVICE = (
    "an interpolator of SciPy's or NumPy's cannot take a traced value. Use "
    "tbjax.interpolate(p.year, years, values), with smooth=True for a curve without kinks."
)


class CodeError(InputError):
    """An error that a model's own code raised. Its message already names the place."""


class ModelFunction(Unchanging, Generic[Arguments, Result]):
    """A function with its own copy of the variables that it reads.

    JAX runs a model's functions again for each new shape of input, and otherwise reuses what it
    compiled. Without the copy, a variable that has changed would show in some results and not in
    others. No two of these are equal, so a new model never gets an old model's compiled code.
    """

    def __init__(
        self, function: Callable[Arguments, Result], role: str, returns: type = object
    ) -> None:
        self.__wrapped__, self._role, self._returns = function, role, returns
        self._take_copy()

    def _take_copy(self) -> None:
        try:
            self._use(Snapshot.of(self.__wrapped__, _home(self.__wrapped__)))
        except Exception as error:
            raise InputError(
                f"A model keeps a copy of what its functions read, and {self._role} reads "
                f"something that pickle cannot copy ({blame(error, None)}). Take the numbers that "
                "it needs out of that object before you build the model."
            ) from error

    def _use(self, snapshot: Snapshot) -> None:
        self._snapshot, self._copy = snapshot, snapshot.load()
        self._uncopied_at_first = snapshot.state_of_uncopied()

    @property
    def __code__(self) -> CodeType | None:
        """As a plain function has, so that `check` can tell which file a model is from."""
        return getattr(_innermost(self.__wrapped__), "__code__", None)

    def __call__(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        self._warn_of_changes()
        try:
            result = self._call(*arguments, **keywords)
        except InputError:
            raise
        except Exception as error:
            path = Path(self.__code__.co_filename) if self.__code__ else None
            raise CodeError(f"{blame(error, path)} (in {self._role})") from error
        if not isinstance(result, self._returns):
            kind = "a dict" if self._returns is Mapping else "a list"
            raise CodeError(
                f"The model's {self._role} must return {kind}, not {type(result).__name__}."
            )
        return result

    def _call(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        """Python lets a function use a name that is defined further down. The copy lacks it."""
        try:
            return self._copy(*arguments, **keywords)
        except NameError as error:
            missing = error.name
        later = ModelFunction(self.__wrapped__, self._role, self._returns)
        result = later._copy(*arguments, **keywords)
        self._use(later._snapshot)
        warnings.warn(
            f"{self._role} uses {missing or 'a name'}, which was not yet defined when the model "
            "was built. So it keeps all its variables as they are now, and not as they were "
            "then. Build the model after you define it.",
            stacklevel=2,
        )
        return result

    def _warn_of_changes(self) -> None:
        now = self._snapshot.state_of_uncopied()
        for code, old, new in zip(
            self._snapshot.uncopied, self._uncopied_at_first, now, strict=True
        ):
            if old != new:
                warnings.warn(
                    f"{code.__name__}, or a variable that it reads, has changed since the model "
                    f"was built. It could not be copied, so {self._role} may now give old values "
                    "in some results and new ones in others. Build the model again.",
                    stacklevel=2,
                )

    def __repr__(self) -> str:
        return f"<{self._role}: {self.__wrapped__!r}>"

    def __deepcopy__(self, memo: object) -> "ModelFunction[Arguments, Result]":
        return self

    def __getstate__(self) -> tuple[bytes, str, type]:
        """A pickle holds the copy, and not the function as it is now.

        What the copy shares may need cloudpickle, whichever pickler is asking.
        """
        return cloudpickle.dumps(self._snapshot), self._role, self._returns

    def __setstate__(self, state: tuple[bytes, str, type]) -> None:
        snapshot, self._role, self._returns = state
        self._use(pickle.loads(snapshot))
        self.__wrapped__ = self._copy


def frozen(function: T, role: str, returns: type = object) -> T:
    """A user's function as it is now. tbjax's own, and what is no function, are returned as given.

    Args:
        function: Anything that can be called.
        role: What messages call it, such as "`flows`".
        returns: `Mapping` or `Sequence`, if it must return one.
    """
    if not callable(function) or _is_ours(function):
        return function
    return cast(T, ModelFunction(function, role, returns))


def _innermost(function: Callable[..., object]) -> Callable[..., object]:
    """The plain function inside a method, a partial application or a callable object."""
    if isinstance(function, functools.partial):
        return _innermost(function.func)
    if isinstance(function, MethodType):
        return _innermost(function.__func__)
    call = type(function).__call__
    return call if isinstance(call, FunctionType) else function


def _home(function: Callable[..., object]) -> str:
    """The module that a model is written in. It is the user's, even if they have installed it."""
    name = getattr(_innermost(function), "__module__", None) or ""
    is_a_tools = name.partition(".")[0] in ("tbjax", "jax", "equinox", "numpy", "numpyro")
    return "" if is_a_tools else name


def _is_ours(function: Callable[..., object]) -> bool:
    """Ours read nothing that changes. Left as they are, equal ones share a compilation."""
    if isinstance(function, functools.partial):
        given = [function.func, *function.args, *function.keywords.values()]
        return all(_is_ours(each) for each in given if callable(each))
    inner = _innermost(function)
    # By its file, since `functools.wraps` gives a user's wrapper the name of our module.
    if isinstance(inner, FunctionType) and OUR_FOLDER in Path(inspect.getfile(inner)).parents:
        return True
    module = getattr(inner, "__module__", None) or type(inner).__module__
    return module.partition(".")[0] in ("numpyro", "operator")


def _is_from_interpolator(error: BaseException) -> bool:
    for frame in traceback.extract_tb(error.__traceback__):
        folders = Path(frame.filename).parts
        if {"scipy", "interpolate"} <= set(folders) or (
            "numpy" in folders and frame.name == "interp"
        ):
            return True
    return False


def blame(error: BaseException, path: Path | None) -> str:
    """The error in one line, with the last place in the user's file that it came through."""
    if isinstance(error, CodeError):
        return str(error)
    frames = [f for f in traceback.extract_tb(error.__traceback__) if Path(f.filename) == path]
    where = f"{frames[-1].filename}, line {frames[-1].lineno}: " if frames else ""
    if "Only integer scalar arrays" in str(error):  # What JAX says of a float there.
        return where + _ADVICE["TracerIntegerConversionError"]
    if type(error).__name__ in _ADVICE:
        if _is_from_interpolator(error):
            return where + _INTERPOLATOR_ADVICE
        return where + _ADVICE[type(error).__name__]
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return f"{where}{kind}{(str(error).splitlines() or [''])[0]}"
