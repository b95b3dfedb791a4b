
"use strict";
const { rows, relative, waves } = JSON.parse(document.getElementById("data").textContent);
const PAGE = 50;
const fixed = (digits) => (value) => value.toFixed(digits);
const [lagUnit, lagScale] = rows.some((row) => row[7] > 1e-4) ? ["ms", 1e3] : ["\u00b5s", 1e6];
// A title, and for numbers their format.
const COLUMNS = [
  ["Time (UTC)"], ["Template"], ["Family"], ["ncc", fixed(3)], ["Hamming per channel", fixed(1)], ["Channels", fixed(0)],
  [relative ? "Relative magnitude" : "Magnitude", fixed(2)], [`Lag MAD (${lagUnit})`, (v) => (v * lagScale).toFixed(2)],
];
const state = { column: 0, sign: 1, page: 0, order: [] };
const byId = (id) => document.getElementById(id);

function element(parent, tag, text = "", className = "") {
  const made = parent.appendChild(document.createElement(tag));
  made.textContent = text;
  made.className = className;
  return made;
}

function unpack(text) {
  return Int8Array.from(atob(text), (character) => character.charCodeAt(0));
}

function stroke(pen, samples, left, middle, width, gain, colour, thickness) {
  pen.beginPath();
  samples.forEach((value, n) => pen.lineTo(left + (n * width) / samples.length, middle - value * gain));
  pen.strokeStyle = colour;
  pen.lineWidth = thickness;
  pen.lineJoin = "round";
  pen.stroke();
}

function timeAxis(pen, left, top, width) {
  const [unit, scale] = waves.seconds < 1e-3 ? ["\u00b5s", 1e6] : waves.seconds < 1 ? ["ms", 1e3] : ["s", 1];
  const length = waves.seconds * scale, power = 10 ** Math.floor(Math.log10(length / 2));
  const step = power * (length / power > 12 ? 2 : 1);
  for (let tick = 0; tick * step < length * 0.98; tick++) {
    const x = left + (tick * step * width) / length;
    pen.fillRect(x, top, 1, 4);
    pen.fillText(`${+(tick * step).toPrecision(3)} ${unit}`, x - 3, top + 16);
  }
}

// One strip a channel: the detection in black over its template in orange, each scaled to its own peak.
function draw(parent, number, count, width, height, labelled) {
  const [packed, ...traces] = waves.own[number], own = unpack(packed), shown = traces.slice(0, count);
  const canvas = element(parent, "canvas"), ratio = window.devicePixelRatio, left = labelled ? 130 : 0;
  const total = shown.length * height + (labelled ? 22 : 0);
  Object.assign(canvas, { width: width * ratio, height: total * ratio });
  Object.assign(canvas.style, { width: `${width}px`, height: `${total}px` });
  canvas.title = shown.map((trace) => waves.templates[trace][0]).join(", ");
  const pen = canvas.getContext("2d"), gain = (height / 2 - 1) / 127;
  pen.scale(ratio, ratio);
  pen.font = "12px system-ui, sans-serif";
  shown.forEach((trace, n) => {
    const [channel, template] = waves.templates[trace], place = [left, (n + 0.5) * height, width - left, gain];
    stroke(pen, unpack(template), ...place, "#f0955c", labelled ? 1.8 : 1.2);
    stroke(pen, own.subarray(n * waves.points, (n + 1) * waves.points), ...place, "#111", labelled ? 0.9 : 0.6);
    if (labelled) pen.fillText(channel, 0, (n + 0.5) * height + 4, left - 8);
  });
  if (labelled) timeAxis(pen, left, shown.length * height + 2, width - left);
}

function toggle(row, number) {
  if (row.nextSibling?.className === "detail") return row.nextSibling.remove();
  const detail = element(row.parentNode, "tr", "", "detail"), cell = element(detail, "td");
  row.after(detail);
  cell.colSpan = COLUMNS.length + 1;
  draw(cell, number, Infinity, row.clientWidth - 20, 64, true);
}

function show() {
  const body = byId("rows"), first = state.page * PAGE, count = state.order.length;
  body.replaceChildren();
  for (const number of state.order.slice(first, first + PAGE)) {
    const row = element(body, "tr");
    COLUMNS.forEach(([, format], n) => {
      const value = rows[number][n];
      element(row, "td", value === null ? "" : format ? format(value) : value, format ? "" : "text");
    });
    const cell = waves && element(row, "td");
    if (!waves?.own[number]) continue;
    draw(cell, number, 1, 400, 38, false);
    Object.assign(row, { className: "opens", tabIndex: 0, onclick: () => toggle(row, number) });
    row.onkeydown = (event) => event.key === "Enter" && toggle(row, number);
  }
  byId("place").textContent = count ? `${first + 1} to ${Math.min(count, first + PAGE)} of ${count}` : "none";
  byId("previous").disabled = !first;
  byId("next").disabled = first + PAGE >= count;
}

function arrange() {
  const wanted = byId("filter").value.trim().toLowerCase(), { column, sign } = state;
  const fits = ([time, template, family]) =>
    time.includes(wanted) || template.toLowerCase().includes(wanted) || family === wanted;
  state.order = [...rows.keys()].filter((number) => fits(rows[number]));
  state.order.sort((one, other) => {
    const a = rows[one][column], b = rows[other][column];
    return a === null || b === null ? (a === null) - (b === null) : sign * ((a > b) - (a < b));
  });
  COLUMNS.forEach((_, n) => {
    byId("head").children[n].setAttribute("aria-sort", n !== column ? "none" : sign > 0 ? "ascending" : "descending");
  });
  state.page = 0;
  show();
}

COLUMNS.forEach(([title, format], n) => {
  element(element(byId("head"), "th", "", format ? "" : "text"), "button", title).onclick = () => {
    Object.assign(state, { column: n, sign: n === state.column ? -state.sign : 1 });
    arrange();
  };
});
if (waves) element(byId("head"), "th", "Best channel", "text");
const lacking = waves ? waves.own.filter((own) => !own).length : 0;
byId("hint").textContent = !waves
  ? "Make the report with --templates and --data to see the waveforms."
  : `The detection in black over its template in orange, filtered to ${waves.band}, each scaled to its own peak. ` +
    "Click a row for " +
    (waves.shown > 1 ? `up to ${waves.shown} of its best channels.` : "a larger view.") +
    (lacking ? ` ${lacking} have no waveforms: the data or the library lacks them, or the page has no room.` : "");
byId("filter").oninput = arrange;
byId("previous").onclick = () => show(--state.page);
byId("next").onclick = () => show(++state.page);
arrange();
