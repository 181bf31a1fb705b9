"""Which column plays which role: the one that the user names, or else the one with an obvious name."""

from collections.abc import Iterable, Sequence

from jaxcensor._core.names import match_name
from jaxcensor._reader import names
from jaxcensor._reader.sheet import Column


class Roles:
    """Hands out the columns of a sheet, and remembers who got which."""

    def __init__(self, columns: Sequence[Column], ignore: Iterable[str]) -> None:
        self.columns = list(columns)
        self.chosen: dict[str, Column] = {}
        self.set_aside = [column for name in ignore for column in self.several("ignore", name)]

    @property
    def unused(self) -> list[Column]:
        """The columns that have no role yet."""
        taken = [*self.chosen.values(), *self.set_aside]
        return [column for column in self.columns if column not in taken]

    def named(self, role: str, name: str) -> Column:
        """The column of that name, in any letter case and spacing, with or without its unit."""
        found = self._matches(name)
        if len(found) > 1:
            raise ValueError(f"--{role} {name} fits {len(found)} columns: give them different names")
        return found[0] if found else self.named(role, match_name(f"column for --{role}", name, self.names()))

    def several(self, role: str, text: str) -> list[Column]:
        """The column of that name, or else the columns whose names are joined by commas."""
        return [self.named(role, name) for name in ([text] if self._matches(text, exact=True) else text.split(","))]

    def give(self, role: str, text: str) -> str | None:
        """Give the role to the column in ``COL`` or, for events, ``COL=VALUE``, and return the value."""
        has_value = role in ("event", "censored") and "=" in text and not self._matches(text, exact=True)
        name, value = text.split("=", 1) if has_value else (text, None)
        self.chosen[role] = self.named(role, name)
        return value

    def candidates(self, role: str, tiers: int | None = None) -> list[Column]:
        """The unused columns with the most obvious names for the role."""
        for tier in names.OBVIOUS[role][:tiers]:
            if found := [column for column in self.unused if names.stem(column.name) in tier]:
                return found
        return []

    def find(self, role: str) -> Column | None:
        """The role's column, which is the obvious one if none was named."""
        if role not in self.chosen and (found := self.candidates(role)):
            if len(found) > 1:
                listed = " and ".join(repr(column.name) for column in found)
                raise ValueError(f"columns {listed} could each be the {role}: pick one with --{role}")
            self.chosen[role] = found[0]
        return self.chosen.get(role)

    def require(self, role: str) -> Column:
        """The role's column, without which there is no reading."""
        if (column := self.find(role)) is None:
            listed = ", ".join(self.names())
            raise ValueError(f"no column is plainly the {role}: name one with --{role}. The columns are: {listed}")
        return column

    def names(self) -> list[str]:
        """Every column's name."""
        return [column.name for column in self.columns]

    def _matches(self, name: str, exact: bool = False) -> list[Column]:
        for same in (str.strip, str.casefold) if exact else (str.strip, names.key, names.stem):
            if found := [column for column in self.columns if same(column.name) == same(name) != ""]:
                return found
        return []
