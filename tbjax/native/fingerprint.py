"""A digest of all that a jaxpr's machine code depends on, so that it need not be derived again.

Anything of a type that is not known here gives no digest. That costs time, where a digest that
left something out would give wrong numbers.
"""

import enum
import functools

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from tbjax._files import digest, source_digest
from tbjax.native.tracing import NO_BEARING

# The rules of derivatives, and how a call is laid out on devices. `rules.control` reads none.
_UNREAD = NO_BEARING | {
    *("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "policy"),
    *("in_shardings", "out_shardings", "in_layouts", "out_layouts", "ctx_mesh"),
}
_PLAIN = (bool, int, float, str, type(None), np.dtype, enum.Enum)


class _Unknown(Exception):
    pass


class _Describer:
    def __init__(self) -> None:
        self._seen: dict[int, tuple[object, str]] = {}  # Each entry keeps its object's id in use.

    def value(self, value: object) -> str:
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, ClosedJaxpr | Jaxpr):
            if id(value) not in self._seen:
                self._seen[id(value)] = value, digest(self._jaxpr(value))
            return self._seen[id(value)][1]
        if isinstance(value, tuple | list):
            return f"({','.join(map(self.value, value))})"
        if isinstance(value, jax.core.Tracer) or not hasattr(value, "__array__"):
            raise _Unknown(type(value))
        array = np.asarray(value)
        if array.dtype.hasobject:
            raise _Unknown(type(value))
        return f"{array.dtype.str}{array.shape}{digest(array.tobytes())}"

    def _jaxpr(self, closed: ClosedJaxpr | Jaxpr) -> str:
        jaxpr = getattr(closed, "jaxpr", closed)
        numbers: dict[Var, int] = {}

        def atom(atom: Var | Literal) -> str:
            if isinstance(atom, Literal):
                return f"{self.value(atom.val)}:{_type(atom)}"
            if atom in numbers:
                return str(numbers[atom])
            numbers[atom] = len(numbers)
            return _type(atom)

        lines = [self.value(list(getattr(closed, "consts", ())))]
        lines += [" ".join(map(atom, atoms)) for atoms in (jaxpr.constvars, jaxpr.invars)]
        for equation in jaxpr.eqns:
            options = (
                f"{key}={'' if key in _UNREAD else self.value(value)}"
                for key, value in sorted(equation.params.items())
            )
            inputs, outputs = map(atom, equation.invars), map(atom, equation.outvars)
            lines.append(" ".join([equation.primitive.name, *options, *inputs, "->", *outputs]))
        return "\n".join([*lines, " ".join(map(atom, jaxpr.outvars))])


def _type(atom: Var | Literal) -> str:
    if not isinstance(atom.aval, jax.core.ShapedArray):
        raise _Unknown(type(atom.aval))
    return f"<{_name(atom.aval.dtype)}{atom.aval.shape}>"


_name = functools.cache(str)  # NumPy is slow to name a type.


def fingerprint(closed: ClosedJaxpr, *settings: object) -> str | None:
    """The digest of a jaxpr with these `settings`, of JAX's version and of this compiler."""
    try:
        text = _Describer().value([closed, settings, jax.__version__, source_digest("native")])
    except (_Unknown, OSError):
        return None
    return digest(text)
