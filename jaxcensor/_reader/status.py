"""A column of status codes. Their meaning is taken from the words, the flags or a convention, and is never guessed."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from jaxcensor._reader import advice, events, names
from jaxcensor._reader.events import CENSORED, FAILED, MISSING, NO, YES, Kind, word
from jaxcensor._reader.table import Table

_BRMS = {"-1": Kind.LEFT, "0": Kind.FAILED, "1": Kind.RIGHT, "2": Kind.INTERVAL}
_R_SURVIVAL = {"0": Kind.RIGHT, "1": Kind.FAILED, "2": Kind.LEFT, "3": Kind.INTERVAL}
_SHOWN = {Kind.FAILED: "failed", Kind.RIGHT: "censored", Kind.LEFT: "left-censored", Kind.INTERVAL: "in an interval"}
_MOST_CODES = 12
_AS_TIMES = "they are the times of other units, which did not fail", advice.flags(layout="columns")


def find_status(table: Table) -> "Status | None":
    """The status in the column that the user named, or else in the column with an obvious name."""
    roles = table.roles
    for role in {"event", "censored"} & set(roles.chosen):
        is_only_causes = table.settings.coding is None and roles.chosen[role] is roles.chosen.get("cause")
        return None if is_only_causes else Status(table, role)
    found = [(role, column) for role in ("event", "censored") for column in roles.candidates(role)]
    found = found or [("coding", column) for column in roles.candidates("coding") if events.looks_like_status(column)]
    found = found or [("coding", column) for column in roles.candidates("kind") if events.names_kinds(column)]
    if len(found) > 1:
        raise ValueError(
            f"columns {advice.named(column for _, column in found)} could each tell which units failed: pick one with "
            "--event or --censored"
        )
    for role, column in found:
        roles.take(role, column)
        return Status(table, role)
    return None


def refuse_unused_status(table: Table) -> None:
    """Raise if, for want of a status, every row would be a failure although some column seems to say otherwise."""
    for column in table.roles.unused:
        if not events.looks_like_status(column):
            continue
        name, values = column.typed, table.seen(column)
        readings = []
        if not (events.holds_times(table, column) or names.says(column.name, "date")):
            readings.append(("it tells which units failed", f"--event {name}[=VALUE] or --censored {name}[=VALUE]"))
        if values.size and (values == np.floor(values)).all() and names.says(column.name, names.FAILURE_COUNT):
            readings.append(("it counts the failures at each time, and no unit survived", f"--count {name}"))
            readings.append(("it counts those in a total time on test", f"--failures {name} --exposure COL"))
        readings.append(("every row is a failure", f"--ignore {name}"))
        raise ValueError(f"column {column.name!r} looks like a status, but was not used. {advice.offer(readings)}")


class Status:
    """A column of codes, and what they mean.

    Attributes:
        role: "event" or "censored", for what 1 and yes mean, or "coding" where the column's name leaves that open.
        named: The meanings that a flag or the words give to codes of left and interval censoring, and to their like.
        conventional: The meanings of numbers in brms or in R's survival, if the column has one that only these use.
    """

    def __init__(self, table: Table, role: str) -> None:
        self.table, self.role, self.column = table, role, table.roles.chosen[role]
        self.texts, self.codes = self.column.distinct
        # A sign such as + or * has no letters to compare, so it is matched as it stands.
        self.words = [word(text) or text for text in self.texts]
        in_data = np.flatnonzero(np.bincount(self.codes, table.faults.is_data))
        self.present = {self.words[place] for place in in_data} - MISSING
        self.named = self._named()
        self.conventional = self._conventional()

    def interval_rows(self) -> np.ndarray:
        """The rows whose code stands for an interval, or would by convention if they had an upper end."""
        meanings = self.conventional | self.named
        return np.array([meanings.get(code) == Kind.INTERVAL for code in self.words])[self.codes]

    def kinds(self) -> np.ndarray:
        """Each row's ``Kind``, with a note that shows how each code was read."""
        meanings, upper = self.named, self.table.roles.chosen.get("upper")
        if not (rows := self.interval_rows()).any() or (upper and np.isfinite(self.table.peek(upper)[rows]).any()):
            meanings = self.conventional | meanings
        rest, values = self.present - set(meanings), self.table.settings.coding
        meanings = (self._by_flag(rest) if values is None else self._by_value(values, rest)) | meanings
        found = np.array([meanings.get(code, Kind.UNREAD) for code in self.words], np.int8)
        texts = {kind: [self.texts[place] for place in np.flatnonzero(found == kind)] for kind in Kind}
        self._report_unread(found == Kind.UNREAD, texts)
        shown = (kind for kind in _SHOWN if texts[kind] or kind in (Kind.FAILED, Kind.RIGHT))
        listed = "; ".join(f"{_SHOWN[kind]}: {advice.listed(texts[kind])}" for kind in shown)
        self.table.faults.notes.append(f"In column {self.column.name!r}, {listed}.")
        self._warn_of_doubts(meanings)
        return found[self.codes]

    def _named(self) -> dict[str, Kind]:
        settings = self.table.settings
        flagged = {Kind.LEFT: settings.left_censored, Kind.INTERVAL: settings.interval_censored}
        given = {code: kind for kind, values in flagged.items() if values is not None for code in self._given(values)}
        for values in flagged.values():
            if values is not None and self._given(values).isdisjoint(self.words):
                self._refuse_absent(values)
        is_plain = "right" in self.present or "cens" in names.stem(self.column.name)
        found = events.kinds_in_words(
            self.present - set(given), is_expected=bool(given) or (is_plain and settings.coding is None)
        )
        if settings.coding is not None:
            kinds, coded = (Kind.LEFT, Kind.INTERVAL), self._given(settings.coding)
            found = {code: kind for code, kind in found.items() if kind in kinds and code not in coded}
        return found | given

    def _conventional(self) -> dict[str, Kind]:
        is_censoring = self.role == "censored" or (self.role == "coding" and "cens" in names.stem(self.column.name))
        if is_censoring and ("2" in self.present or {"-1", "0", "1"} <= self.present) and self.present <= set(_BRMS):
            meanings = _BRMS
        elif self.role != "censored" and "3" in self.present and self.present <= set(_R_SURVIVAL):
            meanings = _R_SURVIVAL
        else:
            return {}
        is_overruled = any(meanings.get(code) != kind for code, kind in self.named.items())
        return {} if is_overruled or self.table.settings.coding is not None else meanings

    def _given(self, values: str) -> set[str]:
        given = [values] if values in self.texts else values.split(",")
        if labels := self.column.value_labels:
            given += [labels.get(word(value), f"code {word(value)}") for value in given]
        return {word(value) or value.strip() for value in given}

    def _refuse_absent(self, values: str) -> None:
        raise ValueError(f"column {self.column.name!r} never holds {values!r}: it holds {advice.listed(self.texts)}")

    def _by_value(self, values: str, present: set[str]) -> dict[str, Kind]:
        wanted, is_event = self._given(values), self.role == "event"
        if wanted.isdisjoint(self.words) and (len(present) > 1 or present & (FAILED if is_event else CENSORED)):
            self._refuse_absent(values)
        # A column of signs leaves its other cells empty.
        is_signs = present <= wanted and not any(map(word, wanted))
        read = present | wanted | ({""} if is_signs else set())
        return {code: Kind.FAILED if (code in wanted) == is_event else Kind.RIGHT for code in read}

    def _by_flag(self, present: set[str]) -> dict[str, Kind]:
        role, chosen = self.role, self.table.roles.chosen
        numbers = {code for code in present if re.fullmatch(r"-?[\d.]+", code)}
        if numbers and events.holds_times(self.table, self.column) and not self._repeats_the_time():
            self._refuse_times()
        if (
            (present == {"f"} and role == "event" and names.stem(self.column.name) != "status")
            or numbers == {"1", "2"}
            or (role == "coding" and present & (YES | NO | numbers))
            or (numbers - {"0", "1"} and (role == "event" or {"time", "upper"} <= set(chosen)))
            or (present and not present & (YES | NO | FAILED | CENSORED | numbers))
        ):
            self._refuse_codes(numbers)
        yes, no = (Kind.FAILED, Kind.RIGHT) if role == "event" else (Kind.RIGHT, Kind.FAILED)
        meanings = dict.fromkeys(FAILED, Kind.FAILED) | dict.fromkeys(CENSORED, Kind.RIGHT)
        meanings |= dict.fromkeys(YES | {code for code in numbers if code.isdigit()}, yes)
        return meanings | dict.fromkeys(NO | {"f"} if "t" in present else NO, no)

    def _repeats_the_time(self) -> bool:
        """Whether the column is 0 for a failure, and holds a censored unit's time again."""
        values, time = self.table.peek(self.column), self.table.roles.chosen.get("time")
        return time is not None and bool(((values == 0) | (values == self.table.peek(time))).all() and 0 in values)

    def _refuse_times(self) -> None:
        readings = []
        if self.role != "event":
            readings.append(_AS_TIMES)
        if names.says(self.column.name, names.FAILURE_COUNT) and not names.says(self.column.name, names.TIME):
            readings.append(("they count the failures at each time", advice.flags(count=self.column)))
        readings.append(("they are codes", f"--event {self.column.typed}=VALUE with those of a failure"))
        raise ValueError(
            f"column {self.column.name!r} holds {advice.listed(self.texts)}, which are no flags, and their meaning is "
            f"not guessed. {advice.offer(readings + self._ignoring())}"
        )

    def _refuse_codes(self, numbers: set[str]) -> None:
        column = self.column
        sentences = [
            f"column {column.name!r} holds {advice.listed(self.texts)}, and which of these is a failure is not guessed",
            f"Say so with --event {column.typed}=VALUE, or name the censored ones with --censored {column.typed}=VALUE;"
            " join several values with commas",
        ]
        if len(self.present) > 2 or "-1" in self.present:
            sentences.append("--left-censored VALUE and --interval-censored VALUE name the codes of those kinds")
        if not numbers and (readings := self._ignoring()):
            sentences.append(advice.offer(readings))
        elif numbers - {"0", "1", "-1"} and names.says(column.name, names.FAILURE_COUNT):
            counted = "it counts the failures at each time, and no unit survived", advice.flags(count=column)
            sentences.append(advice.offer([counted]))
        raise ValueError(". ".join(sentences))

    def _ignoring(self) -> list[tuple[str, str]]:
        is_asked = self.role in self.table.roles.asked
        return [] if is_asked else [("it does not tell which units failed", advice.flags(ignore=self.column))]

    def _coded(self, role: str, codes: Sequence[str]) -> str:
        return advice.flags(**{role: f"{self.column.name}={','.join(codes)}"})

    def _report_unread(self, is_unread: np.ndarray, texts: Mapping[Kind, list[str]]) -> None:
        """Report unread codes. An unknown word must not be dropped, nor an empty cell if the rest are of one kind."""
        failed, censored, problem = texts[Kind.FAILED], texts[Kind.RIGHT], "says neither failed nor censored"
        is_odd = is_unread & np.array([code not in MISSING for code in self.words])
        if odd := [self.texts[place] for place in np.flatnonzero(is_odd)]:
            remedy = f"Name the codes of a failure with --event {self.column.typed}=VALUE, joined by commas"
            if len(self.texts) <= _MOST_CODES:
                # --event and --censored do not go together, so the advice keeps to the one in use.
                is_event = self.role != "censored"
                coded = lambda failed, censored: (
                    self._coded("event", failed)
                    if not censored or (failed and is_event)
                    else self._coded("censored", censored)
                )
                remedy = advice.offer(
                    [
                        (f"{advice.listed(odd)} marks a unit that had not failed", coded(failed, censored + odd)),
                        ("one that failed at that time", coded(failed + odd, censored)),
                        ("one that failed at an unknown time before", advice.flags(left_censored=",".join(odd))),
                    ]
                )
            self.table.faults.report(is_odd[self.codes], self.column, problem, remedy)
        blank, remedy = [self.texts[place] for place in np.flatnonzero(is_unread & ~is_odd)], ""
        if bool(failed) != bool(censored):
            meaning, role = ("had not failed", "censored") if failed else ("failed", "event")
            remedy = advice.offer([(f"these units {meaning}", self._coded(role, blank))])
        self.table.faults.report(is_unread[self.codes], self.column, problem, remedy)

    def _warn_of_doubts(self, meanings: Mapping[str, Kind]) -> None:
        where, coding = f"in column {self.column.name!r}", self.table.settings.coding
        for code in sorted(self.present & {"left", "-1"} - set(self.named) - self._given(coding or "")):
            if meanings.get(code) == Kind.LEFT and "2" not in self.present:
                censored = "it marks a unit that had not failed", self._coded("censored", ["1", code])
                self.table.warn(f"{where}, -1 is read as left-censored, as in brms. {advice.offer([censored])}")
            elif meanings.get(code) == Kind.RIGHT and len(self.present) > 2:
                left = "it had failed by that time", advice.flags(left_censored=code)
                self.table.warn(f"{where}, {code} is read as a unit that had not failed. {advice.offer([left])}")
        large = [code for code in self.present if code.isdigit() and len(code) > 1]
        if self.role == "censored" and coding is None and len(large) > 1 and not self._repeats_the_time():
            self.table.warn(f"{where}, {advice.listed(large)} are read as codes. {advice.offer([_AS_TIMES])}")
