// This script shows the table of all detections, a page at a time, with their waveforms.
"use strict";

const PAGE_ROWS = 50;

// Build the table, and return a function that limits the table to one family or template.
function detectionTable(rows, columns, waves) {
  const table = byId("detections").querySelector("table");
  const state = { key: "time", sign: 1, page: 0, group: null, order: [] };
  const windowsOf = (row) =>
    waves.own[row.number].map(([trace, ncc, own]) => ({ ...waves.templates[trace], ncc, own }));

  function toggle(line, row) {
    if (line.nextSibling?.className === "detail") return line.nextSibling.remove();
    const detail = element(line.parentNode, "tr", "", "detail"),
      cell = element(detail, "td"),
      box = element(cell, "div");
    line.after(detail);
    cell.colSpan = columns.length + 1;
    box.style.width = `${Math.min(1000, table.parentNode.clientWidth - 16)}px`;
    drawWaveforms(
      box,
      d3.sort(
        windowsOf(row),
        (one) => one.start,
        (one) => one.name,
      ),
      waves.sampling,
    );
  }

  function show() {
    const first = state.page * PAGE_ROWS,
      count = state.order.length,
      shown = state.order.slice(first, first + PAGE_ROWS);
    showTable(table, columns, shown).forEach((line, n) => {
      const [best] = waves ? windowsOf(shown[n]) : [];
      if (!best) return;
      element(line, "td", best.name, "text");
      drawThumbnail(element(line, "td"), best, waves.sampling);
      opens(line, () => toggle(line, shown[n]));
    });
    columns.forEach(({ key, title }, n) => {
      const head = table.rows[0].cells[n];
      head.replaceChildren();
      head.setAttribute("aria-sort", key !== state.key ? "none" : state.sign > 0 ? "ascending" : "descending");
      element(head, "button", title).onclick = () => arrange({ key, sign: key === state.key ? -state.sign : 1 });
    });
    if (waves) element(table.rows[0], "th", "Best window", "text").colSpan = 2;
    byId("place").textContent = count
      ? `${whole(first + 1)} to ${whole(first + shown.length)} of ${whole(count)}`
      : "none";
    byId("previous").disabled = !first;
    byId("next").disabled = first + PAGE_ROWS >= count;
  }

  function arrange(change) {
    const { key, sign, group } = Object.assign(state, change, { page: 0 }),
      wanted = byId("filter").value.trim().toLowerCase();
    const fits = ({ time, template, family }) =>
      group !== null
        ? (family ?? template) === group
        : time.includes(wanted) || template.toLowerCase().includes(wanted) || family === wanted;
    state.order = rows.filter(fits).sort((one, other) => {
      const a = one[key] ?? null,
        b = other[key] ?? null;
      return a === null || b === null ? (a === null) - (b === null) : sign * ((a > b) - (a < b));
    });
    show();
  }

  byId("filter").oninput = () => arrange({ group: null });
  byId("previous").onclick = () => show(--state.page);
  byId("next").onclick = () => show(++state.page);
  byId("hint").textContent = tableHint(waves);
  arrange({});
  return (group) => {
    byId("filter").value = group;
    arrange({ group });
    byId("detections").scrollIntoView({ behavior: "smooth" });
  };
}

function tableHint(waves) {
  if (!waves) return "Make the report with --templates and --data to see the waveforms.";
  const lacking = waves.own.filter((own) => !own.length).length;
  return (
    "The detection is drawn in black over its template in orange. Click a row for " +
    (waves.shown > 1 ? `up to ${waves.shown} of its best windows.` : "a larger view.") +
    (lacking
      ? ` ${whole(lacking)} have no waveforms: the data or the library lacks them, or the page has no room.`
      : "")
  );
}
