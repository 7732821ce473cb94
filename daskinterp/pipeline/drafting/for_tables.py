"""The entries for a sensor's tables and a reference's."""

import glob
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from daskinterp.errors import InputError, caught_warnings, listing
from daskinterp.pipeline.drafting.entries import Ask, Block, Entry, as_names, asked, path_entry
from daskinterp.pipeline.table_keys import FILL_IN
from daskinterp.readers.tables.columns import EmptyTable, plain_name, unit_in
from daskinterp.readers.tables.date_order import OpenOrder
from daskinterp.readers.tables.guessing import Look
from daskinterp.readers.tables.habits import Habits, survey
from daskinterp.readers.tables.table_files import TableFile, table_files
from daskinterp.readers.tables.table_options import BY_FILE, BY_FOLDER, TableForm
from daskinterp.readers.tables.timestamps import HOUR, show_duration
from daskinterp.storage.locations import Location

_POLLUTANT = re.compile(r"(?<![a-z])(pm ?(1|10|2 ?5)|no[2x]?|o3|ozone|co2?|so2)(?![a-z\d])")
_MOST_COLUMNS, _MOST_KINDS = 16, 32


@dataclass
class _Draft:
    """One table."""

    location: Location
    files: list[TableFile]
    look: Look
    entries: dict[str, Entry] = field(default_factory=dict)
    habits: Habits | None = None

    def add(self, *entries: Entry) -> None:
        self.entries |= {entry.key: entry for entry in entries}

    @property
    def columns(self) -> dict[str, str]:
        given = self.entries["columns"].value
        return {} if given == FILL_IN else given if isinstance(given, dict) else {name: name for name in given}

    @property
    def form(self) -> TableForm | None:
        """None while something that reading needs is unknown."""
        keys: dict[str, Any] = {key: one.value for key, one in self.entries.items() if not one.off and key != "path"}
        if FILL_IN in keys.values():
            return None
        where = {name: [value] for name, value in keys.get("where", {}).items()}
        time = keys["time"] if isinstance(keys["time"], list) else [keys["time"]]
        keys |= {"time": time, "columns": list(self.columns.values()), "where": where}
        return TableForm(**keys)


def table_entries(observed: Sequence[Location], reference: Location, folder: Path, ask: Ask) -> list[Entry]:
    own = {file.location for file in table_files(reference)}
    sensors, station = _tables(observed, own), _tables([reference], set())
    if not sensors:  # one table holds both
        sensors = _tables(observed, set())
    for draft in (*sensors, *station):
        draft.add(path_entry(draft.location, folder), *_time(draft, ask))
    for draft in station:
        _columns(
            draft,
            ask,
            [name for one in sensors for name in (*one.look.readings, one.files[0].family)],
            len(station) > 1,
        )
    for draft in sensors:
        shared = [name for one in station if one.files == draft.files for name in one.columns.values()]
        _columns(draft, ask, None, len(sensors) > 1, shared)
    for draft in (*sensors, *station):
        _series(draft, ask, draft in station)
        _survey(draft, ask)
    _zones([*sensors, *station], ask)
    periods = Entry(
        "periods", [["2025-03-01", "2025-03-14"]], "if the sensors stood beside it for only some of its record", True
    )
    station[0].add(periods)
    blocks = ([Block(one.entries.values()) for one in side] for side in (sensors, station))
    sides = [
        Entry(role, side if len(side) > 1 else side[0], "joined by time" * (len(side) > 1))
        for role, side in zip(("observed", "reference"), blocks, strict=True)
    ]
    is_air = all(_POLLUTANT.search(plain_name(name)) for one in station for name in one.columns or [""])
    bounds = Entry(
        "filter",
        {"bounds": [0, None]},
        "a concentration is never negative" if is_air else "if it is never negative",
        not is_air,
    )
    return [*sides, _step([*sensors, *station], is_air), bounds, Entry("interval", 0.9), Entry("export", "csv")]


def _tables(paths: Sequence[Location], left_out: set[Location]) -> list[_Draft]:
    """Files with one header are one table. If headers differ, each family of names is a table."""
    files = [file for path in paths for file in table_files(path) if not left_out or file.location not in left_out]
    families: dict[str, list[TableFile]] = {}
    for file in files:
        families.setdefault(file.family, []).append(file)
    looks = {name: look for name in list(families)[:_MOST_KINDS] if (look := _look(families[name]))}
    if files and not looks:
        raise InputError(f"{listing(paths)} has no rows. Check the path.")
    headers = {tuple(look.table.names) for look in looks.values()}
    says_what = not any(unit_in(name) == name for look in looks.values() for name in look.readings)
    if len(headers) == 1 and (says_what or len(looks) == 1):
        whole = len(paths) == 1 and len(files) == len(table_files(paths[0]))
        return [_Draft(paths[0] if whole else _pattern(files), files, next(iter(looks.values())))]
    return [_Draft(_pattern(families[name]), families[name], look) for name, look in looks.items()]


def _look(files: Sequence[TableFile]) -> Look | None:
    for file in files:
        try:
            if (look := Look(file.open(TableForm()))).table.head():
                return look
        except EmptyTable:
            continue
    return None


def _pattern(files: Sequence[TableFile]) -> Location:
    """One path that matches these files and no others."""
    if len(files) == 1:
        return files[0].location
    urls = [file.location.url for file in files]
    start, end = (
        _common_start(urls).rstrip("0123456789-_"),
        _common_start([url[::-1] for url in urls])[::-1].lstrip("0123456789"),
    )
    middle = "/".join("*" * (1 + urls[0][len(start) : len(urls[0]) - len(end)].count("/")))
    pattern = Location(glob.escape(start) + middle + glob.escape(end), files[0].folder.storage_options)
    if {file.location for file in table_files(pattern)} != {file.location for file in files}:
        raise InputError(
            f"No pattern matches just {listing((file.name for file in files), 4)}. Put them in a folder of their own."
        )
    return pattern


def _common_start(texts: Sequence[str]) -> str:
    first, last = min(texts), max(texts)
    return first[
        : next((at for at, pair in enumerate(zip(first, last, strict=False)) if pair[0] != pair[1]), len(first))
    ]


def _time(draft: _Draft, ask: Ask) -> list[Entry]:
    columns, time_format = draft.look.time
    if not columns:
        question = f"Which columns of {draft.files[0].name} hold the time? It has: {listing(draft.look.cells, 24)}"
        return [asked(ask, "time", question, as_names)]
    entries = [Entry("time", columns if len(columns) > 1 else columns[0])]
    return entries + [Entry("time_format", time_format, "guessed: a count since 1970")] * bool(time_format)


def _columns(draft: _Draft, ask: Ask, sensors: list[str] | None, rename: bool, left_out: Sequence[str] = ()) -> None:
    """`sensors` are the observed names, if this is the reference."""
    look, name = draft.look, draft.files[0].name
    offered = [one for one in (look.long_form[2] if look.long_form else look.readings) if one not in left_out]
    if look.long_form:
        draft.add(
            Entry("names", look.long_form[0], "guessed: each row holds one quantity"),
            Entry("values", look.long_form[1]),
        )
    chosen, why = offered[:_MOST_COLUMNS], "guessed: all that vary. Remove any that say nothing of the reference"
    if sensors is not None:
        known = {match[0].replace(" ", "") for one in sensors if (match := _POLLUTANT.search(plain_name(one)))}
        alike = [
            one
            for one in offered
            if (match := _POLLUTANT.search(plain_name(one))) and match[0].replace(" ", "") in known
        ]
        chosen = offered if len(offered) == 1 else alike * (len(alike) == 1)
        why = "guessed: what is to be estimated"
    if not chosen:
        what = "are the sensors' readings" if sensors is None else "should be estimated"
        return draft.add(
            asked(ask, "columns", f"Which of {name} {what}? It has: {listing(offered or look.cells, 24)}", as_names)
        )
    family = re.sub(r"(?i)^(sensor|reference|ref|station)[-_ ]+", "", draft.files[0].family) or name
    if (
        len(chosen) == 1
        and (rename or unit_in(chosen[0]) == chosen[0])
        and not look.long_form
        and not _POLLUTANT.search(plain_name(chosen[0]))
    ):
        draft.add(Entry("columns", {family: chosen[0]}, "named after its file"))
    else:
        draft.add(Entry("columns", chosen, why))
    if words := look.words_among([look.long_form[1]] if look.long_form else chosen):
        limits = ". Leaving out readings beyond a limit biases the fit" * any(word[0] in "<>" for word in words)
        draft.add(Entry("missing", words, f"guessed: these stand in place of numbers{limits}"))


def _series(draft: _Draft, ask: Ask, is_reference: bool) -> None:
    """What tells devices or sites apart."""
    if (form := draft.form) is None:
        return
    if (divider := draft.look.divider(form)) and is_reference:
        question = (
            f"At which {divider.name} did the sensors stand? {draft.files[0].name} has: {listing(divider.labels, 24)}"
        )
        entry = asked(ask, "where", question)
        return draft.add(entry._replace(value={divider.name: entry.value}))
    if divider:
        return draft.add(
            Entry("device", divider.name, f"guessed: {listing(divider.labels, 4)} each get a filter of their own")
        )
    if is_reference:
        return
    ways = {BY_FOLDER: lambda file: file.name.rpartition("/")[0], BY_FILE: lambda file: file.family}
    for way, label in ways.items():
        firsts = {label(file): file for file in reversed(draft.files)}
        looks = [look for name in sorted(firsts)[:2] if (look := _look([firsts[name]]))]
        # Folders by month, and files by number, follow one another in time. Devices do not.
        if len(looks) == 2 and _overlap(
            form, [[file for file in draft.files if label(file) == name] for name in sorted(firsts)[:2]]
        ):
            named = [name for name in draft.look.device_columns if looks[0].cells[name][:1] != looks[1].cells[name][:1]]
            return draft.add(
                Entry(
                    "device",
                    next(iter(named), way),
                    "guessed: these cover the same days, so each gets a filter of its own",
                )
            )


def _overlap(form: TableForm, sets: list[list[TableFile]]) -> bool:
    spans = []
    for files in sets:
        ends = [look.times(form) for file in (files[0], files[-1]) if (look := _look([file]))]
        spans.append((min(one.min() for one in ends), max(one.max() for one in ends)))
    shared = min(end for _, end in spans) - max(start for start, _ in spans)
    return shared > min(end - start for start, end in spans) / 2


def _survey(draft: _Draft, ask: Ask) -> None:
    if (form := draft.form) is None or FILL_IN in draft.entries.get("where", Entry("", {})).value.values():
        return
    try:
        with caught_warnings():
            draft.habits, records = survey(draft.files, form, {}, (-math.inf, math.inf))
            records.close()
    except OpenOrder as doubt:
        answer = (ask(f"{doubt.example} Does the {' or the '.join(doubt.orders)} come first?") or "").strip().lower()
        if answer in doubt.orders:
            draft.add(Entry("year_first", True) if answer == "year" else Entry("day_first", answer == "day"))
            return _survey(draft, ask)
        key = "year_first" if "year" in doubt.orders else "day_first"
        other = f"; otherwise remove this, and write day_first: {str('day' in doubt.orders).lower()}" * (
            key == "year_first"
        )
        return draft.add(
            Entry(key, FILL_IN, f"{doubt.example} Write true if the {key[:-6]} comes first{other or ', or else false'}")
        )
    if draft.habits.stamps == "end":
        draft.add(Entry("stamps", "end", "guessed from its title, or from rows at 24:00"))
    elif draft.habits.rates[-2].gap >= HOUR // 4:
        draft.add(Entry("stamps", "end", "if each time marks the end of the period that the row averages", True))


def _zones(drafts: Sequence[_Draft], ask: Ask) -> None:
    """Where only some tables say, the others must be told."""
    zoned = [draft.habits.zoned if draft.habits else draft.look.is_zoned for draft in drafts]
    for draft, has in zip(drafts, zoned, strict=True):
        if not has and any(zoned):
            question = (
                f"In which time zone is {draft.files[0].name}? Give UTC, a name such as America/Los_Angeles if its "
                "clock changes in summer, or an offset such as '-08:00' if it does not"
            )
            draft.add(asked(ask, "zone", question, lambda answer: answer.strip("'\"")))
    if not any(zoned):
        drafts[-1].add(
            Entry(
                "zone",
                "Europe/London",
                "no table gives a zone, so all are taken to keep one time. If not, give each its own",
                True,
            )
        )


def _step(drafts: Sequence[_Draft], is_air: bool) -> Entry:
    steps = [draft.habits.rates[-2].step for draft in drafts if draft.habits]
    if is_air and len(steps) == len(drafts) and max(steps) < HOUR:
        return Entry(
            "step",
            "1h",
            f"air quality is judged by the hour. Without this it is {show_duration(max(steps))}, as the slowest table",
        )
    return Entry(
        "step",
        show_duration(max(steps, default=HOUR)),
        "by default that of the slowest table; faster rows are averaged",
        True,
    )
