"""Pickle the user's own code and data here, and give Dask only bytes. All else uses a codec.

Dask unpickles in a worker's event loop. A failure there kills the worker or loses the call, and
a slow import stops its heartbeats.
"""

import io
import pickle
from typing import Any

import cloudpickle
from distributed import Future

from distlearn._engines.failures import SiteError


class _FuturesAside(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, futures: list[Future]) -> None:
        super().__init__(file)
        self.futures = futures

    def persistent_id(self, value: object) -> int | None:
        if not isinstance(value, Future):
            return None
        self.futures.append(value)
        return len(self.futures) - 1


class _ValuesBack(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, values: list[object]) -> None:
        super().__init__(file)
        self.values = values

    def persistent_load(self, place: int) -> object:
        return self.values[place]


def pack(value: object, what: str, futures: list[Future] | None = None) -> bytes:
    """Pickle at the client. Futures are moved to `futures`, if given, for Dask to resolve."""
    file = io.BytesIO()
    try:
        (cloudpickle.Pickler(file) if futures is None else _FuturesAside(file, futures)).dump(value)
    except Exception as error:
        raise TypeError(
            f"{what} cannot be pickled, so it cannot be sent to a worker: {error}. Create locks, "
            "connections and open files inside the function that uses them."
        ) from error
    return file.getvalue()


def unpack(packed: bytes, what: str, values: list[object] | None = None) -> Any:
    """`values` take the places of the futures that `pack` set aside."""
    try:
        return _ValuesBack(io.BytesIO(packed), values or []).load()
    except ModuleNotFoundError as error:
        raise SiteError(
            f"It lacks the module {error.name!r}, which {what} needs. Install it there."
        ) from error
    except Exception as error:
        raise SiteError(
            f"It could not unpickle {what} ({type(error).__name__}). Install the same versions "
            "of Python and of every package on all hosts."
        ) from error
