"""A progress bar over datasets."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

import jax


def ignore(added: int) -> None:
    """A progress report that does nothing."""


@contextlib.contextmanager
def progress_bar(total: int, done: int = 0, *, shown: bool) -> Iterator[Callable[[int], None]]:
    """A function that any thread may call with a number of finished datasets. In a log file the bar seldom writes."""
    if not shown or jax.process_index() > 0:
        yield ignore
        return
    from tqdm import tqdm

    interval, lock = 0.2 if sys.stderr.isatty() else 10, threading.Lock()
    with tqdm(total=total, initial=done, unit=" datasets", unit_scale=True, mininterval=interval) as bar:

        def report(added: int) -> None:
            with lock:
                bar.update(added)

        yield report
