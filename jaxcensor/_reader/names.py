"""What the name of a column says: the obvious names for each role, looser patterns, and how names are compared."""

import functools
import re
import unicodedata


def words(text: str) -> frozenset[str]:
    """A vocabulary, from its words with spaces between."""
    return frozenset(text.split())


UNITS = words(
    "s sec secs second seconds min mins minute minutes h hr hrs hour hours d day days wk wks week weeks month months "
    "y yr yrs year years cycle cycles km kilometres kilometers mi miles"
)

# Patterns for ``says``: what a column's name suggests. First, of times.
TIME = (
    r"\w*times?\b|ages?\b|life|lives\b|duration|ttf\b|mileage|(hour|hr|day|week|month|year|minute|cycle|mile)s\b|km\b|"
    r"follow ?up|survival|^(fu|os|pfs|dfs|tte|surv|lenfol|aval)$"
)
ANY_TIME = (
    rf"{TIME}|^([ty] \d|t)$|t ?(start|stop|in|out)\b|start|stop|end\b|begin|from\b|since|until|entry|enter|exit|"
    r"trunc|onset|inspect|last\b|prev|lower|upper|left\b|right\b|^([lu]b|t[lru]|x[lr])$|follow|seen\b|found\b"
)
START = r"start|from\b|lower|begin"
LAST_SEEN = r"seen|contact|follow|visit"
PERIOD = r"month|period|week|quarter|year|date|day"
FAILURE_TIMES = r"fail|ttf\b|dea(d|th)|died|broke|event|^f$"
SUSPENSION_TIMES = (
    r"susp|cens|right ?cens|surviv(?!al)|running|unfailed|not ?failed|no ?fail|withdr|remov|alive|^s$|tts\b"
)

# Of counts.
_THINGS = r"(device|part|piece|item|specimen|patient|subject|case)s\b|pcs\b"
COUNT = r"counts?\b|qty|quantit|freq|num(ber)?\b|no\b|n\b"
WEIGHT = r"\w*weights?\b|wg?ts?\b|^w$|fw\b|freq\b|counts?\b|qty|quantit|multipl|anzahl|(group|batch|lot) size"
COUNT_OR_INDEX = rf"^n$|num(ber)?\b|n[or]\b|n ?(obs|units|items)|units\b|{_THINGS}|replic"
FAILURE_COUNT = r"(n|num)?(fail|dead|death|died|events|broke|crack|defect|reject|lost)|n event|^[dfr]$"
SURVIVORS = r"(n|num)?(susp|cens|right cens|surviv(?!al)|running|unfailed|not failed|withdr|remov|alive)"
LEFT_AFTER_READOUT = r"surviv(?!al)|remain|pass|ok\b|good|alive|working|still|unfailed"
SUM = r"total|sum\b|cum|all\b"
NOT_A_COUNT = rf"date|rate|perc|pct|frac|prob|{TIME}"

# Of a column that identifies a unit or a group.
LABEL = r"ids?\b|serial|part\b|lot\b|batch|group|model|row\b|index|unit\b|item\b|test\b|sample\b|patient|subject|case\b"

# The roles of a readout's columns, in the order in which they are tried.
READOUT_ROLES = (
    ("removed", r"(n|num)?(susp|cens|withdr|remov)"),
    ("failures", rf"{FAILURE_COUNT}|^dx$"),
    ("n", r"^(n|lx)$|n ?risk|at ?risk|risk|units\b|on test|enter(ing|ed)|sample|tested|inspected|population"),
    ("time", r"end\b|^to$|upper|stop"),
    ("lower", START),
    ("time", rf"{TIME}|^t$|read ?(out|point)"),
    ("n", rf"{LEFT_AFTER_READOUT}|count|qty|quantit|number|total|{_THINGS}"),
    ("time", r"inspection|hour|day|week|month|year|cycle"),
    ("failures", r"event|status"),
)

# For each role, its names in tiers: a name counts only if no column has one of an earlier tier.
_TIERS = {
    "time": (
        "time times lifetime lifetimes life duration ttf timetofailure failuretime survivaltime eventtime timetoevent "
        "futime followuptime runtime operatingtime servicetime exittime",
        "t age exit exitage distance mileage operatinghours runhours hours hrs days weeks months years minutes seconds "
        "cycles km miles",
        "stateendtime timefailed aval",
    ),
    "event": (
        "event failed failure fail isfailure isfailed eventobserved observed died dead death status",
        "statefors",
    ),
    "censored": ("censored iscensored rightcensored suspended suspension", "cnsr"),
    "coding": ("cens censor censoring censorcode censoringindicator state outcome fustat delta indicator",),
    "cause": ("cause causes failurecause causeoffailure failuremode mode",),
    "count": ("count counts quantity qty frequency freq", "fweight freqweight frequencyweight numberinstate"),
    "entry": ("entry entrytime entryage lefttruncation truncation truncationtime",),
    "removed": ("removed removals withdrawn withdrawals",),
    "start": (
        "start startdate started installed installdate installationdate inservice inservicedate begin begindate",
        "starttime begintime time1 t1 from datein dateinstalled commissioned",
    ),
    "end": (
        "end enddate ended stop stopdate failuredate removaldate",
        "endtime stoptime time2 t2 to dateout datefailed dateoffailure faildate",
    ),
    "failures": ("failures nfailures numfailures numberoffailures failurecount events deaths",),
    "exposure": ("exposure totaltime timeontest totaltimeontest ttt persontime personyears unithours",),
    "n": ("n units nunits numberofunits samplesize",),
    "at risk": ("atrisk nrisk natrisk numberatrisk noatrisk unitsatrisk riskset ontest unitsontest entering entered",),
    "lower": (
        "lastinspection lastinspected lastinspectiontime lastinspectiondate lastinspectedtime previousinspection "
        "priorinspection lastok lastgood lastseenworking lastknowngood",
    ),
    "upper": ("y2 time2 t2 upper upperbound uppertime right rtime",),
    "kind": ("type kind code censtype censortype censoringtype censorcode observation observationtype",),
    "label": ("unit id unitid name label group", "component item site serial serialnumber"),
}
OBVIOUS = {role: tuple(map(words, tiers)) for role, tiers in _TIERS.items()}
KNOWN = frozenset(name for tiers in OBVIOUS.values() for tier in tiers for name in tier)


def key(text: str) -> str:
    """A name or a word without its letter case, spacing and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", text).casefold()))


@functools.lru_cache(2**18)
def stem(name: str) -> str:
    """The key of a column's name without its unit.

    >>> stem("Time to failure (h)"), stem("TIME_hours"), stem("Hours")
    ('timetofailure', 'time', 'hours')
    """
    if says(name, r"[km]?hz$|rpm$"):  # Such a frequency counts no units.
        return key(name)
    parts = [key(word) for word in re.split(r"[\W_]+", re.sub(r"(?<=.)[(\[].*", "", name)) if word]
    if len(parts) > 1 and parts[-1] in UNITS and "".join(parts) not in KNOWN:
        parts = parts[:-2] if len(parts) > 2 and parts[-2] == "in" else parts[:-1]
    return "".join(parts)


@functools.lru_cache(2**18)
def spaced(name: str) -> str:
    """A name as its words in lower case, for a pattern to search.

    >>> spaced("AgeAtEntry_(h)"), spaced("n.risk")
    ('age at entry h', 'n risk')
    """
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z0-9])", " ", name).casefold()))


def says(name: str, pattern: str) -> bool:
    """Whether the pattern matches from the start of one of the name's words."""
    return re.search(rf"\b({pattern})", spaced(name)) is not None


def is_shipments(name: str) -> bool:
    """Whether a column's name says that it counts the units sent out in each period."""
    sent = r"\w*ship(ped|ments?)\b|ship\b|sold|sales|delivered|deliveries|produced|production|built|fielded"
    return says(name, sent) and not says(name, r"date|period|month|week|quarter|year|time|day")
