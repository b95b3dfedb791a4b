// This script draws a detection's waveforms over those of its template.
"use strict";

const unpack = (text) => Int8Array.from(atob(text), (character) => character.charCodeAt(0));

const PITCH = 1.3; // Traces of height 1 lie this far apart, and a trace's name stands in the gap.
const TEMPLATE_COLOUR = "#f3a06a";

// Return the plot's marks for the windows. A window has a `name`, the `template`'s samples and P and S `marks`. It may
// also have the detection's samples as `own`, an `ncc`, and a `start` in seconds after the event's time.
function waveLines(windows, { interval }, scale, thickness) {
  const line = (packed, row, stroke, strokeWidth, className) =>
    Plot.line(unpack(packed), {
      x: (_, n) => n * interval * scale,
      y: (value) => PITCH * row - value / 254,
      curve: "catmull-rom",
      stroke,
      strokeWidth,
      className,
    });
  return windows.flatMap(({ template, own }, row) => [
    line(template, row, TEMPLATE_COLOUR, 2.2 * thickness, "template"),
    own ? line(own, row, COLOURS.ink, thickness, "own") : null,
  ]);
}

function drawWaveforms(parent, windows, sampling) {
  const [unit, scale] = unitOf(sampling.seconds),
    hasOwn = windows.some(({ own }) => own);
  const marks = windows.flatMap((one, row) =>
    one.marks.map((mark) => ({ ...mark, x: mark.at * scale, y: PITCH * row })),
  );
  const colour = ({ phase }) => (phase === "P" ? "#c2281d" : COLOURS.new);
  const rule = { x: "x", y1: ({ y }) => y - 0.5, y2: ({ y }) => y + 0.5, stroke: colour, strokeWidth: 1.5 };
  const start = (one) => one.start != null && `from ${d3.format("+.2~f")(one.start * scale)} ${unit}`;
  const facts = (one) => [start(one), one.ncc != null && `ncc ${one.ncc.toFixed(2)}`].filter(Boolean).join(", ");
  const above = { y: (_, row) => PITCH * row - 0.64, fontSize: 11 };
  legend(
    parent,
    [
      ["detection", COLOURS.ink, "━"],
      ["template", TEMPLATE_COLOUR, "━"],
    ].slice(hasOwn ? 0 : 1),
  );
  figure(parent, {
    height: (windows.length > 6 ? 52 : 64) * windows.length + 42,
    marginLeft: 8,
    marginRight: 12,
    marginTop: 4,
    marginBottom: 38,
    x: { domain: [0, sampling.seconds * scale], label: `Time in the window (${unit})`, labelArrow: "none", grid: true },
    y: { domain: [PITCH * (windows.length - 1) + 0.55, -0.8], axis: null },
    marks: [
      waveLines(windows, sampling, scale, 0.9),
      Plot.ruleX(
        marks.filter(({ picked }) => picked),
        rule,
      ),
      Plot.ruleX(
        marks.filter(({ picked }) => !picked),
        { ...rule, strokeDasharray: "3 3" },
      ),
      Plot.text(marks, {
        x: "x",
        y: ({ y }) => y + 0.38,
        text: "phase",
        fill: colour,
        stroke: "white",
        dx: -7,
        fontWeight: 700,
        className: "phases",
      }),
      Plot.text(windows, { ...above, text: "name", frameAnchor: "left", fontWeight: 600, className: "names" }),
      Plot.text(windows, { ...above, text: facts, frameAnchor: "right", fill: "#595959" }),
    ],
  });
  const picks = marks.length ? " P and S are the template's arrivals, dashed where they are predicted." : "";
  const starts = windows.some(start) ? " Each window's start is counted from the event's time." : "";
  element(
    parent,
    "p",
    `Filtered to ${bandOf(sampling.band)}, and each scaled to its own peak.${starts}${picks}`,
    "note",
  );
}

// Draw one window without axes, small enough for a cell of a table.
function drawThumbnail(parent, one, sampling) {
  const axes = { x: { domain: [0, sampling.seconds], axis: null }, y: { domain: [0.5, -0.5], axis: null } };
  figure(parent, { ...axes, width: 260, height: 28, margin: 1, marks: waveLines([one], sampling, 1, 0.6) });
}
