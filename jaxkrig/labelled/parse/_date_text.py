"""Dates written as text. Nothing is guessed: an entry fits a known layout, or it is refused."""

# pyright: reportAttributeAccessIssue=false
import datetime
import functools
import re

import numpy as np
import pandas as pd
from jaxtyping import Int

_STAMP = re.compile(
    r"^(?P<day>.*?)(?:(?:T|_|,?\s+)(?P<hour>[01]?\d|2[0-4]):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d(?:\.\d+)?))?\s*(?P<half>[AP]M)?"
    r"\s*(?P<zone>(?:UTC|GMT)?\s*(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?"
    r"(?:\s*\(?[A-Z ]+\)?)?|\(?(?P<letters>Z|[A-Z]{2,5})\)?)?)?$",
    re.DOTALL,
)
# As Unix writes them: Mon Jan 4 07:00:00 EST 2021.
_YEAR_LAST = re.compile(r"^(\D+\d\d?) (\d\d?:\d\d\S*(?: [A-Z]+)?) (\d{4})$")
# Hours east of UTC, for the abbreviations that have one meaning.
_ZONES = {
    zone: hours
    for hours, zones in {
        **{-10: "HST", -9: "AKST", -8: "PST AKDT", -7: "MST PDT", -6: "MDT", -5: "EST CDT"},
        **{-4: "EDT", -3.5: "NST", -3: "ADT BRT ART", -2.5: "NDT", 0: "Z UT UTC GMT WET"},
        **{1: "CET MEZ WEST WAT", 2: "CEST MESZ EET SAST CAT", 3: "EEST MSK EAT", 5: "PKT"},
        **{7: "WIB ICT", 8: "AWST HKT SGT PHT", 9: "JST KST", 9.5: "ACST", 10: "AEST"},
        **{10.5: "ACDT", 11: "AEDT", 12: "NZST", 13: "NZDT"},
    }.items()
    for zone in zones.split()
}
# Ambiguous abbreviations, accepted only beside their summer or winter partner: (partner, hours).
_PAIRED_ZONES = {"CST": ("CDT", -6), "AST": ("ADT", -4), "BST": ("GMT", 1), "IST": ("GMT", 1)}
_BARE_CLOCK = re.compile(r"^(\d{4}-?\d\d-?\d\d)[T ](\d\d)(\d\d)?(\d\d)?(?![\d:])")
# Substitutions that reduce a date to numbers and three-letter months, separated by one space.
_SPELLINGS = (
    (r"\b(MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*|(?<=\d)(ST|ND|RD|TH)\b", ""),
    (r"(JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC)[A-Z]*", r" \1 "),
    (r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3"),
    (r"^(\d{4})[- ]?Q([1-4])$", lambda match: f"{match[1]} {3 * int(match[2]) - 2}"),
    (r"[-/.,\s]+", " "),
)
# No entry fits two of these, so a column may mix them.
_LAYOUTS = ("%Y %m %d", "%Y %m", "%m %Y", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%b %Y", "%Y %b")
_CONVERT = "the column with `pandas.to_datetime(..., format=...)`"


def parse_dates(text: pd.Series, name: object) -> pd.DatetimeIndex:
    """Parse text as dates. The order of day and month is decided for the whole column."""
    spelled = text.str.upper().str.replace(
        _BARE_CLOCK, lambda m: f"{m[1]} {m[2]}:{m[3] or '00'}:{m[4] or '00'}", regex=True
    )
    parts = spelled.str.replace(_YEAR_LAST, r"\1 \3 \2", regex=True).str.extract(_STAMP)
    wall = _days(parts["day"], text, name) + since_midnight(parts)
    zoned = parts["zone"].notna()
    if not zoned.any():
        return wall
    if not zoned.all():
        raise ValueError(
            f"In {name!r}, {text[zoned].iloc[0]!r} has a time zone and {text[~zoned].iloc[0]!r} "
            "has none. Give all entries one, or none."
        )
    hours, minutes = parts[["hours", "minutes"]].astype(float).fillna(0).to_numpy().T
    offsets = np.where(parts["sign"] == "-", -60, 60) * (60 * hours + minutes)
    offsets += 3600 * _zone_hours(parts.loc[:, "letters"], name)
    return _with_offsets(wall, offsets.astype(int))


def since_midnight(parts: pd.DataFrame) -> np.ndarray:
    """Durations from the text columns `hour`, `minute`, `second` and `half` ("AM" or "PM")."""
    hour, minute, second = parts[["hour", "minute", "second"]].astype(float).fillna(0).to_numpy().T
    hour = np.where(parts["half"].isna(), hour, hour % 12 + 12 * (parts["half"] == "PM"))
    return np.round(1e6 * (3600 * hour + 60 * minute + second)).astype("m8[us]")


def _zone_hours(letters: pd.Series, name: object) -> np.ndarray:
    """The hours east of UTC for each abbreviation of a time zone, and 0 where there is none."""
    used = set(letters.dropna())
    known = _ZONES | {zone: x for zone, (other, x) in _PAIRED_ZONES.items() if other in used}
    if unknown := used - set(known):
        zone = min(unknown)
        raise ValueError(
            f"In {name!r}, the time zone {zone!r} is unknown or has several meanings. Replace it "
            f'with its offset from UTC, as in `.str.replace("{zone}", "+05:30")`.'
        )
    return np.array([known.get(zone, 0) for zone in letters])


def dates_in_layout(text: pd.Series, layout: str) -> pd.Series:
    """Parse text in one `strptime` layout with a four-digit year, giving NaT where it fails.

    Years are shifted by whole 400-year cycles for parsing, as older pandas reads only 1677 to 2262.
    """
    pattern = r"^\d{4}" if layout.startswith("%Y") else r"\d{4}$"
    year = text.str.extract(f"({pattern})")[0].astype(float).fillna(1800).to_numpy()
    cycles = ((year - 1800) // 400).astype(int)  # the calendar repeats after 400 years
    if cycles.any():
        text = text.str.replace(pattern, lambda m: str(1800 + (int(m[0]) - 1800) % 400), regex=True)
    dates = pd.to_datetime(text, format=layout, errors="coerce").astype("M8[us]")
    return dates + (146_097 * cycles).astype("m8[D]").astype("m8[us]")


def _days(days: pd.Series, text: pd.Series, name: object) -> pd.DatetimeIndex:
    """Parse the date part `days` of each entry. The whole entries, `text`, are for messages."""
    codes, unique = pd.factorize(days)
    days, entries = pd.Series(unique, dtype=object), text[~days.duplicated()].to_numpy()
    for pattern, replacement in _SPELLINGS:
        days = days.str.replace(pattern, replacement, regex=True).str.strip()
    read = functools.partial(dates_in_layout, days)
    dates = functools.reduce(pd.Series.fillna, map(read, _LAYOUTS))
    day_first, month_first = dates.fillna(read("%d %m %Y")), dates.fillna(read("%m %d %Y"))
    if (unread := day_first.isna() & month_first.isna()).any():
        raise _not_a_date(entries[unread][0], name)
    if day_first.hasnans == month_first.hasnans and (differ := day_first != month_first).any():
        raise ValueError(
            f"In {name!r}, dates like {entries[differ][0]!r} could have the day or the month "
            f"first. Convert {_CONVERT}."
        )
    return pd.DatetimeIndex(month_first if day_first.hasnans else day_first).rename(None)[codes]


def _not_a_date(entry: str, name: object) -> ValueError:
    """The error for an entry that fits no layout, with the likeliest remedy."""
    if re.match(r"\d\d?:\d\d", entry):
        problem = "is a time of day. Name it after its date in a list, as `time=`"
    elif re.search(r"\d", entry) and not re.search(r"\d{4}", entry):
        problem = f"has no four-digit year. Convert {_CONVERT}"
    else:
        problem = (
            f"is not a date. Drop a row of titles, units or totals; otherwise convert {_CONVERT}"
        )
    return ValueError(f"The time {name!r} has the entry {entry!r}, which {problem}.")


def _with_offsets(wall: pd.DatetimeIndex, offsets: Int[np.ndarray, " label"]) -> pd.DatetimeIndex:
    """Dates from local times and their `offsets` from UTC, in seconds.

    One offset becomes a fixed zone. Several give UTC, or plain local times if only those are
    regular.
    """
    if np.ptp(offsets) == 0:
        return wall.tz_localize(datetime.timezone(datetime.timedelta(seconds=int(offsets[0]))))
    instants = wall - offsets.astype("m8[s]")
    # Local days, and local hours over a clock change, are regular only on the wall clock.
    local = np.ptp(offsets) <= 3600 or common_step(wall) >= np.timedelta64(1, "D")
    if local and common_step(wall) > common_step(instants):
        return wall
    return instants.tz_localize("UTC")


def common_step(times: pd.Index) -> np.timedelta64:
    """The longest duration that divides every difference between dates."""
    return np.gcd.reduce(np.diff(times.asi8)).astype(f"m8[{times.unit}]")
