"""Progress bars."""

import time
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

T = TypeVar("T")

_DELAY_SECONDS = 2  # seconds before a progress bar appears


def progress_bar(total: int, label: str, show: bool | None) -> Any:
    """A bar on stderr. By default it appears only once a run has lasted two seconds."""
    from tqdm import tqdm

    # Passing `disable` at all would override TQDM_DISABLE.
    chosen = {} if show is None else {"disable": not show}
    return tqdm(total=total, desc=label, delay=0 if show else _DELAY_SECONDS, leave=False, **chosen)


def with_progress(steps: Sequence[T], label: str) -> Iterator[T]:
    """Yield the steps, and create a bar only if the loop is slow, so short loops pay nothing."""
    start = time.monotonic()
    for done, step in enumerate(steps):
        if time.monotonic() - start > _DELAY_SECONDS:
            from tqdm import tqdm

            yield from tqdm(steps[done:], label, len(steps), leave=False, initial=done)
            return
        yield step
