"""One pass over the partitions of a Dask DataFrame."""

import re
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, reduce
from typing import Any

import pandas as pd

from eivreg._data.rows.blocks import add
from eivreg._exceptions import EIVError

_FAN_IN = 8  # partial results that one task adds up


def _total(*parts: Any) -> Any:
    return reduce(add, parts)


class _SharedFunction:
    """Wraps a function, so that the task graph stores it once."""

    def __init__(self, function: Callable[[pd.DataFrame], Any]) -> None:
        self._function = function

    def apply(self, partition: pd.DataFrame) -> Any:
        return self._function(partition)


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _OneBlasThread:
    """Limits BLAS to one thread during a pass, since Dask's threads already fill the cores.

    The limit holds for the whole process, so the last of any overlapping passes lifts it.
    """

    def __init__(self) -> None:
        self._lock, self._passes, self._limit = threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._passes:
                # Without threadpoolctl a pass is only slower.
                with suppress(ImportError):
                    self._limit.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
            self._passes += 1
        try:
            yield
        finally:
            with self._lock:
                self._passes -= 1
                if not self._passes:
                    self._limit.close()


_one_blas_thread = _OneBlasThread()


def over_partitions(frame: Any, function: Callable[[pd.DataFrame], Any]) -> Any:
    """Add up a function of each partition, on whichever scheduler is active."""
    import dask

    # The function may hold a table of groups, so the graph has it once and not in each task.
    held = dask.delayed(_SharedFunction(function), pure=False)
    task = dask.delayed(_SharedFunction.apply, pure=False)
    parts = [task(held, partition) for partition in frame.to_delayed()]
    while len(parts) > 1:
        groups = [parts[i : i + _FAN_IN] for i in range(0, len(parts), _FAN_IN)]
        parts = [dask.delayed(_total, pure=False)(*group) for group in groups]
    try:
        with _one_blas_thread():
            return parts[0].compute()
    except CancelledError as error:
        raise _client_closed() from error
    except (RuntimeError, ValueError) as error:
        if isinstance(error, EIVError) or not re.search(
            "[Cc]lient|[Ff]uture|Missing dependency|no accessible", str(error)
        ):
            raise
        raise _client_closed() from error


def _client_closed() -> EIVError:
    return EIVError(
        "This needs another pass over the Dask DataFrame, but the client that held or computed it "
        "has closed. Ask for it while the client is open, or build the model again."
    )
