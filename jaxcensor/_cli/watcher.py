"""What the command says of a sweep while it runs, and how a signal stops it."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator

from jaxcensor._analyses.sweep.resume import Watcher
from jaxcensor._cli import console
from jaxcensor._cli.cluster import deferring_sigterm


class Terminated(Exception):
    """Some process of the run has had SIGTERM."""


@dataclasses.dataclass(frozen=True)
class ConsoleWatcher(Watcher):
    """Reports on standard error. If it is ``quiet``, it reports only that the run was stopped."""

    quiet: bool

    def resuming(self, done: int, total: int) -> None:
        if not self.quiet:
            console.note(f"Resuming after {done:,} of {total:,} datasets.")

    @contextlib.contextmanager
    def watching(self) -> Iterator[Callable[[], None]]:
        def stop_if_terminated() -> None:
            if is_terminated():
                console.note("Stopped by SIGTERM. The same command resumes this run.")
                raise Terminated

        try:
            with deferring_sigterm() as is_terminated:
                yield stop_if_terminated
        except KeyboardInterrupt:
            console.note("The same command resumes this run.")
            raise
