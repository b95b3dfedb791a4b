// This script draws the distributions of the detections' magnitudes and correlations.
"use strict";

const DOUBTFUL_COMPLETENESS = 0.25;
const DISTRIBUTION = { height: 280, marginLeft: 48, marginTop: 28, marginBottom: 38 };

const plusMinus = (value, error) => `${value.toFixed(2)} ± ${error.toFixed(2)}`;
const completenessOf = (fit) => `${fit.completeness.toFixed(1)} ± ${fit.completeness_error.toFixed(2)}`;

// Draw the frequency-magnitude figure. A bin holds a magnitude, the number of events in the bin, and the number of
// events of at least that magnitude.
function drawFrequencies(parent, { bins, fit, type, of_other_types: others, least }) {
  const filled = bins.filter(([, count]) => count),
    x = ([magnitude]) => magnitude;
  const expected = (magnitude) => fit.events * 10 ** (-fit.b_value * (magnitude - fit.completeness));
  const last = fit && Math.min(bins.at(-1)[0], fit.completeness + Math.log10(fit.events) / fit.b_value);
  const decades = d3.range(Math.log10(1.3 * bins[0][2])).map((power) => 10 ** power);
  const fitted = fit ? [[`b = ${plusMinus(fit.b_value, fit.b_error)}`, COLOURS.own, "━"]] : [];
  legend(parent, [
    ["of at least this magnitude", COLOURS.new, "●"],
    ["in a bin of 0.1", COLOURS.faint, "▲"],
    ...fitted,
  ]);
  figure(parent, {
    ...DISTRIBUTION,
    x: { label: type ? `Magnitude (${type})` : "Magnitude", labelArrow: "none", inset: 10 },
    y: {
      type: "log",
      domain: [0.8, 1.3 * bins[0][2]],
      label: "Events",
      labelArrow: "none",
      ticks: decades,
      tickFormat: "~s",
      grid: true,
    },
    marks: [
      Plot.dot(filled, { x, y: ([, count]) => count, symbol: "triangle", r: 2.6, fill: COLOURS.faint }),
      Plot.dot(filled, { x, y: ([, , sum]) => sum, r: 3, fill: COLOURS.new }),
      fit && Plot.line([fit.completeness, last], { x: (at) => at, y: expected, stroke: COLOURS.own, strokeWidth: 2 }),
      fit && markedAt(fit.completeness, `Mc ${completenessOf(fit)}`),
    ],
  });
  const method = fit
    ? `The magnitude of completeness, Mc, is that of maximum curvature plus 0.2. The b-value is the` +
      ` maximum-likelihood estimate from the ${whole(fit.events)} events from Mc up.` +
      " The errors are one standard deviation."
    : `No b-value is given: it needs ${least.events} events from the magnitude of completeness up,` +
      ` over ${least.range} units of magnitude.`;
  const doubt =
    fit?.completeness_error > DOUBTFUL_COMPLETENESS
      ? " The counts have no clear peak, so Mc is poorly known, and b is less certain than its error says."
      : "";
  element(
    parent,
    "p",
    method + doubt + (others ? ` Left out for their other type of magnitude: ${counted(others, "event")}.` : ""),
    "note",
  );
}

function drawCorrelations(parent, { bins, width, threshold }) {
  const bars = { x1: ([ncc]) => ncc, x2: ([ncc]) => Math.min(1, ncc + width), y: ([, count]) => count };
  figure(parent, {
    ...DISTRIBUTION,
    height: 298,
    x: { domain: [Math.min(0, bins[0][0]), 1], label: "ncc", labelArrow: "none" },
    y: { label: "New events", labelArrow: "none", ticks: 5, tickFormat: countTick, grid: true },
    marks: [
      Plot.rectY(bins, { ...bars, fill: COLOURS.new, insetRight: 0.5 }),
      Plot.ruleY([0]),
      threshold && markedAt(threshold, `threshold ${threshold}`),
    ],
  });
  element(parent, "p", "The ncc is a detection's correlation with its template, averaged over its windows.", "note");
}

function markedAt(x, text) {
  return [Plot.ruleX([x], { strokeDasharray: "4 3" }), Plot.text([text], { x, frameAnchor: "top", dy: -14 })];
}
