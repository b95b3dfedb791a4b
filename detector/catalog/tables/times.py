"""This module reads the times in a table's cells, however they are spelt."""

import re
from collections.abc import Collection, Iterable, Mapping
from datetime import date, timedelta

from detector.catalog.tables.numbers import Numbers
from detector.catalog.tables.table import first_of
from detector.core.datatypes.timebase import NS, parse_epoch, parse_time

_TIME = (
    "timeutc",
    "origintimeutc",
    "datetimeutc",
    "utctime",
    "time",
    "origintime",
    "datetime",
    "eventtime",
    "utc",
    "otime",
)
_DATE = ("dateutc", "utcdate", "date", "origindate")
_EPOCH = ("epochutc", "epoch", "epochtime", "unixtime", "timestamp")
_PARTS = (
    ("year", "yr", "yyyy"),
    ("month", "mon", "mo"),
    ("day", "dy", "dd"),
    ("hour", "hr", "hh"),
    ("minute", "min", "mn", "mi"),
    ("seconds", "second", "sec", "ss", "sc"),
)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)\b", re.ASCII)
_NAMED_MONTH = re.compile(
    r"(?:(?P<before>\d\d?)\.?[ -]?)?(?P<month>[a-z]{3})[a-z]*\.?[ -]"
    r"(?:(?P<after>\d\d?)(?:st|nd|rd|th)?,? )?(?P<year>\d{4})",
    re.ASCII,
)


class TimeColumns:
    """TimeColumns finds and reads the columns of a table that give a time.

    These are a timestamp, or a date and a time of day, or six columns from year to second, or seconds since 1970.
    """

    def __init__(self, names: Collection[str]) -> None:
        parts = [first_of(names, known) for known in _PARTS]
        self._parts = [name for name in parts if name] if all(parts) else []
        self._written = [name for known in (_DATE, _TIME) if (name := first_of(names, known))]
        self._epoch = first_of(names, _EPOCH)
        self.columns = [*self._parts, *self._written, *([self._epoch] if self._epoch else [])]
        self.numeric = [*self._parts[5:], *([self._epoch] if self._epoch else [])]
        self._day_first: bool | None = None

    def learn_order(self, rows: Iterable[Mapping[str, str]]) -> None:
        """Learn whether the table's dates put the day or the month first, from the dates with a day above 12."""
        dates = (_YEAR_LAST.match(cells[name]) for cells in rows for name in self._written)
        orders = {int(at[1]) > 12 for at in dates if at and max(int(at[1]), int(at[3])) > 12}
        self._day_first = orders.pop() if len(orders) == 1 else None

    def time_ns(self, cells: Mapping[str, str], number: Numbers) -> int:
        """Return the time in one row's cells. Raise ValueError if the time is unreadable or ambiguous."""
        if self._parts:
            return _joined([cells[name] for name in self._parts], number)
        if not self._written:
            return self._parse(cells[self.columns[0]], number)
        *days, clock = (cells[name] for name in self._written)
        is_clock = re.match(r"\d\d?:\d\d", clock)
        time_ns = self._parse(f"{days[0]} {clock}" if days and is_clock else clock, number)
        # PNSN writes whole seconds, and the fraction only in its epoch column.
        epoch = cells[self._epoch] if self._epoch and not time_ns % NS else ""
        if re.fullmatch(r"[\d.,\s]+", epoch) and abs((exact_ns := parse_epoch(number.plain(epoch))) - time_ns) < NS:
            return exact_ns
        return time_ns

    def _parse(self, cell: str, number: Numbers) -> int:
        text = " ".join(cell.lower().split())
        if compact := re.fullmatch(r"((?:19|20)\d{6})[ _]?(\d{4}|\d{6}(?:[.,]\d+)?)", text):
            text = f"{compact[1]}T{compact[2]:0<6}"
        elif re.fullmatch(r"[+-]?\d[\d,. ]*(e\+?\d+)?", text) and not re.match(r"\d{1,4}\. ?\d\d?\.", text):
            return _from_epoch(cell, number.plain(text))
        try:
            return parse_time(_24_hours(self._year_first(text)), needs_clock=True)
        except (ValueError, OverflowError) as error:
            raise ValueError(f"{cell!r:.80} {str(error).rpartition(chr(39) + ' ')[2]}") from None

    def _year_first(self, text: str) -> str:
        """Rewrite the date at the start of a text as year, month and day. Raise ValueError if the date is ambiguous."""
        text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", "", text)
        text = re.sub(r"^(\d{4})年(\d+)月(\d+)日 ?", r"\1-\2-\3 ", text)
        if found := _YEAR_LAST.match(text):
            first, second = int(found[1]), int(found[3])
            if len(found[4]) == 2:
                raise ValueError("is ambiguous: its year has two digits; write it as in 2024-01-31")
            day_first = True if found[2] == "." else self._day_first
            if day_first is None and first != second:
                raise ValueError("is ambiguous: the day or the month may come first; write it as in 2024-01-31")
            day = f"{found[4]}-{second}-{first}" if day_first else f"{found[4]}-{first}-{second}"
        elif (found := _NAMED_MONTH.match(text)) and found["month"] in _MONTHS:
            day = f"{found['year']}-{_MONTHS.index(found['month']) + 1}-{found['before'] or found['after']}"
        elif found := re.match(r"(\d{4})[-,.](\d{3})(?=[t ,])", text, re.ASCII):
            day = str(date(int(found[1]), 1, 1) + timedelta(int(found[2]) - 1))
        else:
            return text
        return f"{day} {text[found.end() :].lstrip(' ,t').removeprefix('at ')}"


def _24_hours(text: str) -> str:
    """Rewrite a time of day with "am" or "pm" for the 24-hour clock."""

    def converted(found: re.Match[str]) -> str:
        return f"{int(found[1]) % 12 + 12 * (found[3] == 'p')}{found[2]}"

    return re.sub(r"\b(\d\d?)(:[\d:.,]+) ?([ap])\.?m\b\.?", converted, text)


def _from_epoch(cell: str, plain: str) -> int:
    """Return the nanoseconds for a cell of seconds since 1970, whose cleaned text is `plain`.

    Raise ValueError if the number has lost digits, or is so small that it may count from another date.
    """
    if "e" in plain and len(re.sub(r"\D", "", plain.partition("e")[0])) < 10:
        raise ValueError(f"{cell!r} has lost its seconds, as in a spreadsheet that shows too few digits")
    if abs(time_ns := parse_epoch(plain)) < 10**8 * NS:
        raise ValueError(f"{cell!r} is ambiguous: it may count seconds or days, from any date; write the date and time")
    return time_ns


def _joined(cells: list[str], number: Numbers) -> int:
    """Return the nanoseconds since 1970 for the six cells of year, month, day, hour, minute and second."""
    *whole, seconds = (re.sub(r"\.0*$", "", number.plain(cell)) for cell in cells)
    if not all(part.isdecimal() for part in whole) or not re.fullmatch(r"\d{0,2}\.\d+|\d\d?", seconds):
        raise ValueError(f"{' '.join(cells)!r:.80} is not a year, month, day, hour, minute and second")
    year, month, day, hour, minute = whole
    return parse_time(f"{year}-{month}-{day} {hour}:{minute:0>2}") + parse_epoch(f"0{seconds}")
