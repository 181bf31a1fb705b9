"""The column names that are obvious, and how names are compared."""

import re
import unicodedata


def words(text: str) -> frozenset[str]:
    """A vocabulary, from its words with spaces between."""
    return frozenset(text.split())


UNITS = words(
    "s sec secs second seconds min mins minute minutes h hr hrs hour hours d day days wk wks week weeks month months "
    "y yr yrs year years cycle cycles km kilometres kilometers mi miles"
)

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
