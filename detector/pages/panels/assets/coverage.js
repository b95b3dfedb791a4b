// This script draws the panel that shows when each channel had data.
"use strict";

const COVERAGE_COLOURS = ["#5c0a0a", "#c2281d", "#f0752f", "#f7b955", "#f5e6a0", "#b9d7ec", "#ebebeb"];
const MOST_NAMED_CHANNELS = 48;

function showCoverage({ period, coverage }) {
  panel("coverage", coverage, (parent) => drawCoverage(parent, coverage, period));
}

function drawCoverage(parent, { rows, classes, meaning }, period) {
  const { at, letters, options } = timeFrame(parent, period),
    bins = rows[0].classes.length;
  const every = Math.ceil(rows.length / MOST_NAMED_CHANNELS),
    named = d3.range(0, rows.length, every);
  const cells = rows.flatMap((row) => Array.from(row.classes, Number));
  const entries = classes.map((name, n) => [name, COVERAGE_COLOURS[n]]);
  // A share is rounded down, so that only a channel without any gap has 100%.
  const percent = ({ share }) => (share === null ? "" : `${Math.floor(1000 * share + 1e-3) / 10}%`);
  legend(parent, [...entries.slice(0, -1).reverse(), ...(cells.includes(classes.length - 1) ? entries.slice(-1) : [])]);
  figure(parent, {
    ...options,
    height: Math.ceil(16 / every) * rows.length + 50,
    marginTop: 6,
    y: { domain: [rows.length - 0.5, -0.5], label: null },
    color: { type: "ordinal", domain: d3.range(classes.length), range: COVERAGE_COLOURS },
    marks: [
      Plot.axisY(named, { tickSize: 0, tickFormat: (row) => shortened(rows[row].channel, letters) }),
      Plot.axisY(named, { anchor: "right", tickSize: 0, tickFormat: (row) => percent(rows[row]) }),
      Plot.raster(cells, {
        width: bins,
        height: rows.length,
        imageRendering: "pixelated",
        x1: +at(0),
        x2: +at(period.seconds),
        y1: -0.5,
        y2: rows.length - 0.5,
      }),
      every === 1 ? Plot.ruleY(named, { y: (row) => row + 0.5, stroke: "white" }) : null,
    ],
  });
  const worst = rows
    .filter(({ share }) => share !== null && share < 0.9999)
    .sort((a, b) => a.share - b.share)
    .slice(0, 8);
  const listed = worst.map((row) => `${row.channel} (${percent(row)})`).join(", ");
  const crowded =
    every > 1 ? ` One channel in ${every} is named.${listed && ` The least complete are ${listed}.`}` : "";
  element(parent, "p", meaning + crowded, "note");
}
