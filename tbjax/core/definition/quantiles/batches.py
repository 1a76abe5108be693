"""One distribution out of a batch of independent ones, which numpyro cannot index."""

import inspect

import jax
import numpy as np
import numpyro.distributions as dist

from tbjax._errors import InputError

_COMPOSITE = (dist.Distribution, dist.transforms.Transform)
# numpyro keeps each argument of a constructor under its own name, but for these. The second is
# that of an inverse transform.
_ATTRIBUTES = {"base_distribution": "base_dist", "transform": "inv"}


def marginal(prior: dist.Distribution, index: tuple[int, ...], name: str) -> dist.Distribution:
    """The distribution of one entry of the vector parameter `name`."""
    while isinstance(prior, dist.Independent):
        prior = prior.base_dist
    try:
        one = _entry(prior, index)
        if isinstance(one, dist.Distribution) and _is_entry(one, prior, index):
            return one
    except (TypeError, ValueError, IndexError):
        pass  # Its constructor needs more than the batch shows, or cannot make a single one.
    raise InputError(
        f"The prior {type(prior).__name__} of {name} cannot be divided by label. Give a list of "
        "scalar priors. For values that go together, compute them from independent parameters."
    )


def _entry(part: object, index: tuple[int, ...]) -> object:
    """A distribution, or an argument of one, made anew from one entry of each of its arrays."""
    if isinstance(part, np.ndarray | jax.Array) and part.ndim >= len(index):
        # A dimension of length 1 is shared by all entries.
        position = tuple(min(i, size - 1) for i, size in zip(index, part.shape, strict=False))
        return np.asarray(part)[position]
    if isinstance(part, list):
        return [_entry(item, index) for item in part]
    if isinstance(part, dist.ExpandedDistribution):
        return _entry(part.base_dist, index)
    if not isinstance(part, _COMPOSITE):
        return part
    arguments = {}
    for argument in inspect.signature(type(part)).parameters:
        attribute = _ATTRIBUTES.get(argument, argument)
        if argument != "validate_args" and hasattr(part, attribute):
            arguments[argument] = _entry(getattr(part, attribute), index)
    return type(part)(**arguments)


def _is_entry(one: dist.Distribution, batch: dist.Distribution, index: tuple[int, ...]) -> bool:
    """Whether `one` is scalar, and has the density of that entry of the batch at some point."""
    if one.shape() or batch.event_shape:
        return False
    point = batch.support.feasible_like(np.zeros(batch.batch_shape))
    point = np.broadcast_to(point, batch.batch_shape)
    return bool(np.isclose(one.log_prob(point[index]), batch.log_prob(point)[index]))
