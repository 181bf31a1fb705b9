"""A sweep as one of several processes: joining them, stopping with them, and leaving when one has failed."""

import argparse
import contextlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator

import jax

from jaxcensor._cli import console
from jaxcensor._execution.blocks import from_every_host

# How long a process may be silent before the others give up on it.
_HEARTBEAT_SECONDS = 30


def join(arguments: argparse.Namespace) -> None:
    """Join the processes that the flags name, if any."""
    manual = arguments.coordinator, arguments.processes, arguments.process_id
    bind = arguments.bind or os.environ.get("JAX_COORDINATOR_BIND_ADDRESS") or None
    for flag, address in (("--coordinator", arguments.coordinator), ("--bind", arguments.bind)):
        if address is not None and not address.rpartition(":")[2].isdigit():
            raise ValueError(f"{flag} must be HOST:PORT, got {address!r}")
    if is_manual := any(value is not None for value in manual):
        if None in manual or not 0 <= arguments.process_id < arguments.processes:
            raise ValueError("give --coordinator, --processes and a --process-id below it together")
        bind = bind or arguments.coordinator
    elif not arguments.distributed:
        if arguments.bind:
            raise ValueError("--bind needs --distributed or --coordinator")
        return
    elif arguments.bind:
        # The others find process 0 through the scheduler, and must call the port on which it listens.
        os.environ["JAX_COORDINATOR_PORT"] = arguments.bind.rpartition(":")[2]
    # That service takes SIGTERM for itself, and the run would go on until it was killed.
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        *manual,
        coordinator_bind_address=bind,
        cluster_detection_method="deactivate" if is_manual else None,
        heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
    )
    if bind is None and jax.process_index() == 0:
        console.warn("process 0 listens on every interface, with no authentication. --bind HOST:PORT picks one.")


@contextlib.contextmanager
def deferring_sigterm() -> Iterator[Callable[[], bool]]:
    """A function that says whether any process has had SIGTERM. All must call it together. A second signal kills."""
    received = threading.Event()

    def note(*_: object) -> None:
        received.set()
        signal.signal(signal.SIGTERM, signal.SIG_DFL)

    is_main = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, note) if is_main else None
    try:
        yield lambda: bool(from_every_host([received.is_set()]).any())
    finally:
        if is_main:
            signal.signal(signal.SIGTERM, before or signal.SIG_DFL)


def abandon(status: int) -> None:
    """After a failure, end at once if there are other processes. JAX's own exit would wait minutes for them."""
    if jax.distributed.is_initialized():
        sys.stderr.flush()
        os._exit(status)
