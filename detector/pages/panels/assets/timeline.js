// This script draws the event rates, the magnitudes and the families over time.
"use strict";

// Show the three panels over time. `choose` is called with the name of a family when that family is clicked.
function showTimeline({ period, rates, magnitudes, families }, choose) {
  panel("rates", rates, (parent) => drawRates(parent, rates, period));
  panel("magnitudes", magnitudes, (parent) => drawMagnitudes(parent, magnitudes, period));
  panel("families", families, (parent) => drawFamilies(parent, families, period, choose));
}

function drawRates(parent, rates, period) {
  const { at, options } = timeFrame(parent, period),
    edges = rates.edges.map(at);
  const totals = rates.new.map((count, n) => count + rates.own[n]),
    sums = [0, ...d3.cumsum(totals)];
  const height = d3.scaleLinear([0, sums.at(-1)], [0, d3.max(totals)]);
  const bars = {
    x1: (_, n) => edges[n],
    x2: (_, n) => edges[n + 1],
    title: totals.map((n) => counted(n, "detection")),
  };
  legend(parent, [...KINDS.slice(0, d3.sum(rates.own) ? 2 : 1), ["total so far", COLOURS.ink, "━"]]);
  figure(parent, {
    ...options,
    height: 210,
    marginTop: 28,
    marks: [
      Plot.axisY({
        label: `Detections in ${rates.bin}`,
        labelArrow: "none",
        labelOffset: 40,
        ticks: 4,
        tickFormat: countTick,
      }),
      Plot.axisY(height.ticks(4), {
        anchor: "right",
        label: "Total",
        labelArrow: "none",
        y: height,
        tickFormat: countTick,
      }),
      Plot.rectY(totals, { ...bars, y1: 0, y2: rates.new, fill: COLOURS.new, insetRight: 0.5 }),
      Plot.rectY(totals, { ...bars, y1: rates.new, y2: totals, fill: COLOURS.own, insetRight: 0.5 }),
      Plot.line(sums, { x: edges, y: height, stroke: COLOURS.ink }),
      Plot.ruleY([0]),
    ],
  });
}

function drawMagnitudes(parent, { dots, events }, period) {
  const { at, options } = timeFrame(parent, period),
    r = dots.length > 1500 ? 1.5 : 2.5;
  const fill = ([, , own]) => (own ? COLOURS.own : COLOURS.new);
  legend(
    parent,
    KINDS.slice(0, dots.some(([, , own]) => own) ? 2 : 1).map((kind) => [...kind, "●"]),
  );
  figure(parent, {
    ...options,
    height: 200,
    marginTop: 28,
    y: { label: "Magnitude", labelArrow: "none", labelOffset: 40, grid: true, nice: true, ticks: 5 },
    marks: [Plot.dot(dots, { x: ([seconds]) => at(seconds), y: ([, magnitude]) => magnitude, r, fill })],
  });
  const thinned = dots.length < events ? " Of dots that would hide each other, one is drawn." : "";
  element(parent, "p", `A magnitude is the template's plus the logarithm of the amplitude ratio.${thinned}`, "note");
}

function drawFamilies(parent, { rows, edges, bin, others }, period, choose) {
  const { at, letters, options } = timeFrame(parent, period);
  const cells = rows.flatMap(({ counts }, row) => counts.flatMap((count, n) => (count ? [{ row, n, count }] : [])));
  const most = d3.max(cells, ({ count }) => count),
    lifetimes = d3.groups(cells, ({ row }) => row);
  const factor = most > 300 ? 10 : most > 16 ? 3 : 2,
    limits = d3
      .range(6)
      .map((n) => factor ** n)
      .filter((n) => n <= most);
  const colours = limits.map((_, n) =>
    d3.interpolateYlGnBu(limits.length > 1 ? 0.45 + (0.55 * n) / (limits.length - 1) : 0.7),
  );
  const range = (least, n) => (n + 1 === limits.length ? [least, most] : [least, limits[n + 1] - 1]);
  legend(
    parent,
    limits.map((least, n) => [[...new Set(range(least, n))].map(whole).join(" to "), colours[n]]),
  );
  parent.lastChild.prepend(`Detections in ${bin}:`);
  const drawn = figure(parent, {
    ...options,
    height: 20 * rows.length + 50,
    marginTop: 6,
    y: { type: "band", domain: d3.range(rows.length), padding: 0.2, label: null },
    marks: [
      Plot.axisY({ tickSize: 0, tickFormat: (row) => shortened(rows[row].name, letters) }),
      Plot.axisY({ anchor: "right", tickSize: 0, tickFormat: (row) => whole(d3.sum(rows[row].counts)) }),
      Plot.ruleY(lifetimes, {
        y: ([row]) => row,
        x1: ([, own]) => at(edges[own[0].n]),
        x2: ([, own]) => at(edges[own.at(-1).n]),
        stroke: COLOURS.faint,
      }),
      Plot.barX(cells, {
        y: "row",
        x1: ({ n }) => at(edges[n]),
        x2: ({ n }) => at(edges[n + 1]),
        fill: ({ count }) => colours[d3.bisectRight(limits, count) - 1],
      }),
      Plot.barX(rows, {
        y: (_, row) => row,
        insetLeft: -options.marginLeft,
        fill: "transparent",
        title: "name",
        className: "opens",
        x1: () => at(0),
        x2: () => at(period.seconds),
      }),
    ],
  });
  drawn.querySelectorAll(".opens rect").forEach((row, n) => opens(row, () => choose(rows[n].name)));
  const smaller = counted(others.groups, "other family or template", "other families or templates");
  const rest = others.groups ? ` Not shown: ${counted(others.detections, "detection")} of ${smaller}.` : "";
  const meaning =
    "A row is a family of like templates, or a template that is like no other, with its total at the right.";
  element(parent, "p", `${meaning} Click a row to see its waveforms.${rest}`, "note");
}
