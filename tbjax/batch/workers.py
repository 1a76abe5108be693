"""Running tasks on a Dask cluster, whose network carries their inputs and results."""

import functools
import itertools
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import cloudpickle

from tbjax import __version__
from tbjax._errors import InputError
from tbjax._files import source_digest
from tbjax.core.finding import USER_MODULE

Item = TypeVar("Item")
Result = TypeVar("Result")
_CONNECT_SECONDS = 15


def _installed_source() -> str:
    """The version and the digest of the code, as the process that runs this has them."""
    return f"{__version__} ({source_digest()[:12]})"


def _pack(function: Callable[[Item], Result]) -> bytes:
    """The function, with the code of any model from a user's file, which workers cannot import."""
    for name, module in list(sys.modules.items()):
        if name.startswith(USER_MODULE):
            cloudpickle.register_pickle_by_value(module)
    return bytes(cloudpickle.dumps(function))


# Unpacked once on each worker, so that its tasks share one compilation.
_unpack = functools.lru_cache(maxsize=2)(pickle.loads)


def _call(packed: bytes, item: object) -> object:
    return _unpack(packed)(item)


def on_cluster(
    function: Callable[[Item], Result], items: Iterable[Item], address: str
) -> Iterator[tuple[Item, Result | Exception]]:
    """Each item with its result, or the exception that it ended in, as they finish.

    The scheduler gives a lost worker's tasks to the others.
    """
    try:
        import distributed
    except ImportError:
        raise InputError(
            "A scheduler needs Dask. Install tbjax with its `cluster` extra."
        ) from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`."
        ) from None
    with client:
        ours = _installed_source()
        theirs = client.run(_installed_source, on_error="return").values()
        if any(source != ours for source in theirs):
            raise InputError(
                f"Every worker needs tbjax {ours}, with the same source as here; they report "
                f"{sorted(set(map(str, theirs)))}."
            )
        packed = _pack(function)
        waiting, running = iter(items), distributed.as_completed(loop=client.loop)
        owners: dict[distributed.Future, Item] = {}
        while True:
            # Few tasks are out at once, so that results do not pile up on the workers.
            room = 2 * max(2, sum(client.nthreads().values())) - len(owners)
            for item in itertools.islice(waiting, max(room, 0)):
                future = client.submit(_call, packed, item, pure=False)
                owners[future] = item
                running.add(future)
            if not owners:
                return
            future = next(running)
            try:
                result = future.result()
            except Exception as error:
                result = error
            yield owners.pop(future), result
