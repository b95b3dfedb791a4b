"""This module draws the first table of docs/performance.md as a bar chart."""

import re
import textwrap
from pathlib import Path

from tools.manual.style import BLUE, GREY, figure, save

_PAGE = Path(__file__).resolve().parents[2] / "docs/performance.md"


def draw(folder: Path) -> Path:
    rows = _first_table(_PAGE.read_text())
    drawn = figure(1.0 + 0.62 * len(rows))
    axes = drawn.subplots()
    for program, colour, shift in (("EQcorrscan", GREY, -0.19), ("wavehash", BLUE, 0.19)):
        places, seconds = [place + shift for place in range(len(rows))], [_seconds(row[program]) for row in rows]
        gains = [f",  {row['Ratio']} times faster" * (program == "wavehash") for row in rows]
        bars = axes.barh(places, seconds, 0.36, color=colour, label=program, log=True)
        axes.bar_label(bars, [row[program] + gain for row, gain in zip(rows, gains, strict=True)], padding=4, size=9)
    labels = [f"{textwrap.fill(row['Workload'], 50)}\n({row['Templates']} templates)" for row in rows]
    axes.set_yticks(range(len(rows)), labels, size=9)
    axes.set_xlim(1, 4 * axes.get_xlim()[1])
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.set_xlabel("Seconds of processor time on one thread (logarithmic scale)")
    axes.invert_yaxis()
    drawn.legend(loc="outside upper right", ncols=2, frameon=False)
    return save(drawn, folder / "benchmark.svg")


def _first_table(page: str) -> list[dict[str, str]]:
    """Return the rows of a page's first table, as dicts keyed by the columns' names, without Markdown's marks."""
    plain = re.sub(r"[`*]", "", re.sub(r"\[([^\]]*)\]\([^)]*\)", r"\1", page))
    lines = re.findall(r"(?m)(?:^\|.*\n)+", plain)[0].splitlines()
    names, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    return [dict(zip(names, row, strict=True)) for row in rows]


def _seconds(cell: str) -> float:
    if not (number := re.match(r"([\d,.]+) s\b", cell)):
        raise SystemExit(f"{_PAGE}: the first table should give times such as '1,234.5 s', not {cell!r}")
    return float(number[1].replace(",", ""))
