"""Messages to standard error. Standard output holds results alone."""

import sys


def note(message: str) -> None:
    """Tell the user what was read, chosen or written."""
    from jaxcensor._formats.tables import printable

    print("\n".join(map(printable, message.split("\n"))), file=sys.stderr)


def warn(message: str) -> None:
    """Tell the user why a result may mislead."""
    note(f"warning: {message}")


def error(message: str) -> None:
    """Tell the user why there is no result."""
    note(f"error: {message}")
