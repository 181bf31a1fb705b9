"""Which column plays which role: the one that the user names, or else the one with an obvious name."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from jaxcensor._core.names import match_name
from jaxcensor._reader.sheet import Column

# For each role, its names in tiers: a name counts only if no column has one of an earlier tier.
_TIERS = {
    "time": (
        "time times lifetime lifetimes life duration ttf timetofailure failuretime survivaltime eventtime timetoevent "
        "futime followuptime runtime operatingtime servicetime exittime",
        "t age exit exitage distance mileage operatinghours runhours hours hrs days weeks months years minutes seconds "
        "cycles km miles",
    ),
    "event": ("event failed failure fail isfailure isfailed eventobserved observed died dead death status",),
    "censored": ("censored iscensored rightcensored suspended suspension",),
    "coding": ("cens censor censoring censorcode censoringindicator state outcome fustat delta indicator",),
    "cause": ("cause causes failurecause causeoffailure failuremode mode",),
    "count": ("count counts quantity qty frequency freq",),
    "entry": ("entry entrytime entryage lefttruncation truncation truncationtime",),
    "removed": ("removed removals withdrawn withdrawals",),
    "start": (
        "start startdate started installed installdate installationdate inservice inservicedate begin begindate",
    ),
    "end": ("end enddate ended stop stopdate failuredate removaldate",),
    "failures": ("failures nfailures numfailures numberoffailures failurecount events deaths",),
    "exposure": ("exposure totaltime timeontest totaltimeontest ttt persontime personyears unithours",),
    "n": ("n units nunits numberofunits samplesize",),
    "label": ("unit id unitid name label group", "component item site serial serialnumber"),
}


def words(text: str) -> frozenset[str]:
    """A vocabulary, from its words with spaces between."""
    return frozenset(text.split())


UNITS = words(
    "s sec secs second seconds min mins minute minutes h hr hrs hour hours d day days wk wks week weeks month months "
    "y yr yrs year years cycle cycles km kilometres kilometers mi miles"
)

OBVIOUS = {role: tuple(map(words, tiers)) for role, tiers in _TIERS.items()}
KNOWN = frozenset(name for tiers in OBVIOUS.values() for tier in tiers for name in tier)


def key(text: str) -> str:
    """A name or a word without its letter case, spacing and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", text).casefold()))


def stem(name: str) -> str:
    """The key of a column's name without its unit.

    >>> stem("Time to failure (h)"), stem("TIME_hours"), stem("Hours")
    ('timetofailure', 'time', 'hours')
    """
    parts = [key(word) for word in re.split(r"[\W_]+", re.sub(r"(?<=.)[(\[].*", "", name)) if word]
    if len(parts) > 1 and parts[-1] in UNITS and "".join(parts) not in KNOWN:
        parts = parts[:-2] if len(parts) > 2 and parts[-2] == "in" else parts[:-1]
    return "".join(parts)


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
        for tier in OBVIOUS[role][:tiers]:
            if found := [column for column in self.unused if stem(column.name) in tier]:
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
        for same in (str.strip, str.casefold) if exact else (str.strip, key, stem):
            if found := [column for column in self.columns if same(column.name) == same(name) != ""]:
                return found
        return []
