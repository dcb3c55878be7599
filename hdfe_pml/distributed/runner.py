"""Run passes as Dask tasks.

Each part is a future, made by a pure function of earlier parts. Dask can therefore spill it to
disk, and compute it again if its worker is lost.
"""

import sys
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, is_dataclass
from functools import partial
from itertools import cycle
from operator import attrgetter
from typing import Any

import dask
import numpy as np
from dask.sizeof import sizeof
from distributed import Client, Future

from hdfe_pml.errors import SpecificationError

URGENT = 2**30  # a priority above any block's


@dataclass(frozen=True)
class _Held:
    """A task's result. Dask needs its size to decide what to move and what to spill."""

    value: Any

    def __sizeof__(self) -> int:
        return _size(self.value)


def _size(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return value.nbytes
    if isinstance(value, tuple | list):
        return sum(map(_size, value))
    if isinstance(value, partial):
        return _size(value.args)
    if is_dataclass(value):
        return sum(_size(getattr(value, field.name)) for field in fields(value))
    return sizeof(value) if hasattr(value, "dtypes") else sys.getsizeof(value)


@dataclass(frozen=True)
class Remote:
    """A value on a worker, or an attribute of one. Taking the attribute costs no task."""

    future: Future
    path: tuple[str, ...] = ()

    def delayed(self) -> Any:
        """For use in a Dask collection."""
        return dask.delayed(attrgetter(".".join(["value", *self.path])))(self.future)


@dataclass(frozen=True)
class _Call:
    """A function with its local arguments, hidden from Dask, which would search them for keys."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    paths: dict[int, tuple[str, ...]]  # by position, for the arguments that are on workers

    def __call__(self, *remote: Any) -> _Held:
        arguments = list(self.arguments)
        for (position, path), value in zip(self.paths.items(), remote, strict=True):
            value = value.value if isinstance(value, _Held) else value
            for name in path:
                value = getattr(value, name)
            arguments[position] = value
        return _Held(self.function(*arguments))


def _member(position: int, whole: _Held) -> _Held:
    return _Held(whole.value[position])


class DaskRunner:
    """Keeps each block's parts on one worker, for as long as that worker lives."""

    is_local = False

    def __init__(self) -> None:
        try:
            self.client = Client.current()
        except ValueError:
            raise SpecificationError(
                "A Dask frame needs a dask.distributed client. Start one with "
                "`distributed.Client()`, or give it a scheduler's address."
            ) from None
        threads = self.client.nthreads()
        self.threads = max(sum(threads.values()), 1)
        workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        limits = [w["memory_limit"] / w["nthreads"] for w in workers if w["memory_limit"]]
        self.memory_per_thread = min(limits, default=float("inf"))
        self._homes = [worker for worker, count in sorted(threads.items()) for _ in range(count)]
        self._direction = -1
        self._futures: weakref.WeakSet[Future] = weakref.WeakSet()

    def adopt(self, collections: Sequence[Any]) -> list[Remote]:
        """Start computing delayed values, as parts."""
        futures = self.client.compute(list(collections))
        self._futures.update(futures)
        return [Remote(future) for future in futures]

    def run(self, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Submit the calls without waiting for them.

        A block's calls go before the next block's, so that it is read from disk once for them all.
        """
        homes = cycle([[home] for home in self._homes] or [None])
        return [
            self._submit(function, call, self._direction * block, next(homes))
            for block, call in enumerate(calls)
        ]

    def beside(self, function: Callable[..., Any], *arguments: Any) -> Remote:
        """One call, wherever its arguments are, and before new data are read."""
        return self._submit(function, arguments, URGENT, None)

    def unpack(self, whole: Remote, count: int) -> list[Remote]:
        """Each member of a list as a part of its own, so that the list can be freed."""
        # Dask knows this name for a task too short to be worth moving.
        keys = [(f"split-shuffle-{uuid.uuid4().hex}", member) for member in range(count)]
        futures = self.client.map(
            _member, range(count), key=keys, priority=URGENT + 1, whole=whole.future
        )
        self._futures.update(futures)
        return [Remote(future) for future in futures]

    def _submit(
        self,
        function: Callable[..., Any],
        call: tuple[Any, ...],
        priority: int,
        home: list[str] | None,
    ) -> Remote:
        remote = {at: value for at, value in enumerate(call) if isinstance(value, Remote)}
        local = tuple(None if at in remote else value for at, value in enumerate(call))
        future = self.client.submit(
            _Call(function, local, {at: value.path for at, value in remote.items()}),
            *(value.future for value in remote.values()),
            key=f"{getattr(function, '__name__', 'pass').strip('_')}-{uuid.uuid4().hex}",
            priority=priority,
            workers=home,
            allow_other_workers=home is not None,
        )
        self._futures.add(future)
        return Remote(future)

    def stream(
        self, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]
    ) -> Iterator[Any]:
        """Bring the results here, a few for each thread at a time."""
        futures, wave = [part.future for part in self.run(function, calls)], 8 * self.threads
        self._direction *= -1
        for start in range(0, len(futures), wave):
            for held in self.client.gather(futures[start : start + wave]):
                yield held.value

    def attribute(self, part: Any, name: str) -> Any:
        """A part that stands for one attribute of another."""
        if isinstance(part, Remote):
            return Remote(part.future, (*part.path, name))
        return getattr(part, name)

    def abandon(self) -> None:
        """Free the workers, even while a traceback still refers to the parts."""
        self.client.cancel(list(self._futures))
