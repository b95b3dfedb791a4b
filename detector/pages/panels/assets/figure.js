// This script manages the page's panels, and the figures that Observable Plot draws in them.
"use strict";

const COLOURS = { new: "#1f6fb2", own: "#e8793a", ink: "#1c1c1c", faint: "#a9aeb5", station: "#2c7a4b" };
const KINDS = [
  ["new events", COLOURS.new],
  ["templates' own events", COLOURS.own],
];
const painters = new Map();

function figure(parent, options) {
  const drawn = Plot.plot({ className: "plot", width: parent.clientWidth, figure: false, ...options });
  drawn.querySelector("style").remove(); // The page's policy forbids Plot's inline style, so style.css replaces it.
  return parent.appendChild(drawn);
}

// Fill a section's `.panel` by calling `draw(parent, data)`, now and whenever the width changes. A section without data
// is hidden.
function panel(id, data, draw) {
  const section = byId(id),
    parent = section.querySelector(".panel");
  section.hidden = !data;
  painters.set(id, () => {
    parent.style.minHeight = `${parent.offsetHeight}px`; // This keeps the page from jumping while the panel is empty.
    parent.replaceChildren();
    if (data) draw(parent, data);
    parent.style.minHeight = "";
    parent.dataset.width = parent.clientWidth;
  });
  painters.get(id)();
  widths.observe(parent);
}

const widths = new ResizeObserver((changes) => {
  for (const { target } of changes) {
    const resized = target.clientWidth && target.clientWidth !== Number(target.dataset.width);
    if (resized) requestAnimationFrame(() => painters.get(target.closest("section").id)());
  }
});

// Return the margins and the time axis that all figures over time share, so that they line up. The result's `at` turns
// seconds from the period's start into a value on the axis.
function timeFrame(parent, period) {
  const width = parent.clientWidth,
    narrow = width < 640;
  const margins = { marginLeft: narrow ? 112 : 190, marginRight: narrow ? 40 : 56, marginBottom: 44 };
  const ticks = Math.max(2, (width - margins.marginLeft) / 110),
    letters = narrow ? 15 : 24;
  const axis = { ticks, labelAnchor: "right", labelArrow: "none", labelOffset: 42 };
  if (period.seconds > 120) {
    const at = (seconds) => new Date(period.start_ms + 1000 * seconds);
    const x = { ...axis, type: "utc", domain: [at(0), at(period.seconds)], label: "UTC", tickFormat: dateTick };
    return { at, letters, options: { ...margins, x } };
  }
  const [unit, scale] = unitOf(period.seconds);
  const label = `Time after ${clock(period.start, 6)} UTC (${unit})`;
  const x = { ...axis, domain: [0, period.seconds * scale], label };
  return { at: (seconds) => seconds * scale, letters, options: { ...margins, x } };
}

// Label a tick by the 24-hour clock, with the date beneath wherever the date changes.
function dateTick(date, index, ticks) {
  const [day, time] = date.toISOString().split("T");
  if (ticks.every((tick) => tick % 86400e3 === 0)) return day;
  const isNewDay = !index || !ticks[index - 1].toISOString().startsWith(day);
  return time.slice(0, ticks.some((tick) => tick % 60e3) ? 8 : 5) + (isNewDay ? `\n${day}` : "");
}

const countTick = (value) => (Number.isInteger(value) ? d3.format("~s")(value) : "");
