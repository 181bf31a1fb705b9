"""Which column plays which role: the one that the user names, or else the one with an obvious name."""

import collections
import functools
from collections.abc import Callable, Collection, Iterable, Sequence

from jaxcensor._core.names import match_name
from jaxcensor._reader import advice, names
from jaxcensor._reader.sheet import Column

# Searches that read a column's cells stop after this many columns, since a table may have 100,000.
MOST_SEARCHED = 100


def split_code(columns: Sequence[Column], text: str) -> tuple[str, str | None]:
    """The name and the value in ``COL=VALUE``, or in ``COL``."""
    name, sign, value = text.partition("=")
    is_name = any(column.name.casefold() == text.strip().casefold() for column in columns)
    return (name, value) if sign and not is_name else (text, None)


class Roles:
    """Hands out the columns of a sheet, and remembers who got which.

    Attributes:
        asked: The roles whose column the user named.
        set_aside: The columns that are ignored, or are used without having a role of their own.
    """

    def __init__(self, columns: Sequence[Column], ignore: Iterable[str], on_use: Callable[[str, Column], None]) -> None:
        self.columns, self._on_use = list(columns), on_use
        self.chosen: dict[str, Column] = {}
        self.asked: set[str] = set()
        self.set_aside = {column for name in ignore for column in self.several("ignore", name)}

    @property
    def unused(self) -> list[Column]:
        """The columns that have no role yet."""
        taken = {*self.chosen.values(), *self.set_aside}
        return [column for column in self.columns if column not in taken]

    @property
    def first_unused(self) -> list[Column]:
        """The unused columns whose cells are worth searching."""
        return self.unused[:MOST_SEARCHED]

    def take(self, role: str, column: Column) -> Column:
        """Give a column its role."""
        if self.chosen.get(role) is not column:
            self.chosen[role] = column
            self._on_use(role, column)
        return column

    def use(self, role: str, columns: Iterable[Column]) -> None:
        """Set aside columns that share a role."""
        for column in columns:
            self.set_aside.add(column)
            self._on_use(role, column)

    def named(self, role: str, name: str) -> Column:
        """The column of that name, in any letter case and spacing, with or without its unit."""
        found = self._matches(name)
        if len(found) > 1:
            raise ValueError(f"--{role} {name} fits {len(found)} columns: give them different names")
        return found[0] if found else self.named(role, match_name(f"column for --{role}", name, self.names()))

    def several(self, role: str, text: str) -> list[Column]:
        """The column of that name, or else the columns whose names are joined by commas."""
        return [self.named(role, name) for name in ([text] if self._matches(text, exact=True) else text.split(","))]

    def give(self, role: str, name: str) -> None:
        """Give the role to the column that the user named."""
        self.asked.add(role)
        self.take(role, self.named(role, name))

    def candidates(self, role: str, tiers: int | None = None) -> list[Column]:
        """The unused columns with the most obvious names for the role."""
        return next(filter(None, map(self.called, names.OBVIOUS[role][:tiers])), [])

    def called(self, stems: Collection[str]) -> list[Column]:
        """The unused columns that have one of these names."""
        taken = {*self.chosen.values(), *self.set_aside}
        found = sorted(place for stem in stems for place in self._places.get(stem, ()))
        return [self.columns[place] for place in found if self.columns[place] not in taken]

    @functools.cached_property
    def _places(self) -> dict[str, list[int]]:
        places = collections.defaultdict(list)
        for place, column in enumerate(self.columns):
            places[names.stem(column.name)].append(place)
        return places

    def find(self, role: str) -> Column | None:
        """The role's column, which is the obvious one if none was named."""
        if role not in self.chosen and (found := self.candidates(role)):
            if len(found) > 1:
                raise ValueError(f"columns {advice.named(found)} could each be the {role}: pick one with --{role}")
            self.take(role, found[0])
        return self.chosen.get(role)

    def require(self, role: str) -> Column:
        """The role's column, or an error if there is none."""
        if (column := self.find(role)) is None:
            listed = ", ".join(self.names()[:100]) + ", ..." * (len(self.columns) > 100)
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
