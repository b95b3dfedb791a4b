// This script draws the map, a close-up of the sources, and a depth section. All three are true to scale.
"use strict";

const MOST_NAMED_STATIONS = 40;
const NAME_PIXELS = [40, 14]; // A station's name needs this width and height.
const MAP_MARGINS = { marginLeft: 58, marginRight: 14, marginTop: 26, marginBottom: 38 };

// Show the map panel. A point is [east, north, down], followed by a name and, for a template, its number of detections.
// `eventsAre` is the legend's text for the events' dots.
function showMap(map, eventsAre = "") {
  panel("map", map, (parent) => drawMap(parent, map, eventsAre));
}

function drawMap(parent, map, eventsAre) {
  const { stations, templates, events } = map,
    sources = [...templates, ...events],
    all = [...sources, ...stations];
  const deep = sources.filter(([, , down]) => down !== null);
  const views = [[stations.length ? "Network" : "From above", all, 1]];
  if (reach(map, sources, 1) > 0 && reach(map, sources, 1) < reach(map, all, 1) / 3)
    views.push(["Sources", sources, 1]);
  if (new Set(deep.map(([, , down]) => down)).size > 1) views.push(["Section, looking north", deep, 2]);
  const most = d3.max(templates, (template) => template[4]) ?? 0;
  legend(
    parent,
    [
      ["stations", COLOURS.station, "▲", stations.length],
      [`templates, by size up to ${counted(most, "detection")}`, COLOURS.own, "○", most],
      ["templates without a detection", COLOURS.faint, "•", templates.some((template) => !template[4])],
      [eventsAre, COLOURS.new, "●", events.length],
    ].filter(([, , , shown]) => shown),
  );
  const row = element(parent, "div", "", "views"),
    boxes = views.map(([title]) => element(element(row, "div"), "h3", title).parentNode);
  views.forEach(([, points, upright], n) => drawView(boxes[n], map, points, upright, most));
}

// Return the larger side, in km, of the box around these points. `upright` is the axis that runs up the page.
function reach(map, points, upright) {
  return d3.max(
    [0, upright],
    (axis) => d3.extent(points, (point) => point[axis]).reduce((a, b) => b - a) * map.km_a_unit[axis],
  );
}

function drawView(parent, map, points, upright, most) {
  const width = parent.clientWidth,
    height = Math.min(400, Math.max(280, width));
  const { marginLeft, marginRight, marginTop, marginBottom } = MAP_MARGINS;
  const pixels = { 0: width - marginLeft - marginRight, [upright]: height - marginTop - marginBottom };
  const extents = { 0: d3.extent(points, ([east]) => east), [upright]: d3.extent(points, (point) => point[upright]) };
  const needs = (axis) => ((extents[axis][1] - extents[axis][0]) * map.km_a_unit[axis]) / pixels[axis];
  const kmAPixel = 1.35 * Math.max(needs(0), needs(upright)) || (10 * map.km_a_unit[2]) / pixels[0];
  const domain = (axis) => {
    const size = (pixels[axis] * kmAPixel) / map.km_a_unit[axis],
      centred = d3.mean(extents[axis]) - size / 2;
    // A section leaves little space above its shallowest point.
    const first = axis === 2 ? Math.max(centred, extents[2][0] - size / 8) : centred;
    return [first, first + size];
  };
  const geographic = map.frame === "geographic";
  const labels = geographic
    ? ["Longitude (°)", "Latitude (°)", "Depth (km)"]
    : ["x", "y", "z, down"].map((axis) => `${axis} (${map.frame})`);
  const axis = (n) => ({ domain: domain(n), label: labels[n], labelArrow: "none", ticks: 4, tickFormat: "~f" });
  const longitude = (degrees) => d3.format("~f")(((degrees + 540) % 360) - 180);
  const place = { x: (point) => point[0], y: (point) => point[upright], clip: true };
  const inView = (point) =>
    [0, upright].every((n) => point[n] !== null && point[n] >= domain(n)[0] && point[n] <= domain(n)[1]);
  const stations = map.stations.filter(inView),
    dense = stations.length > MOST_NAMED_STATIONS,
    crowded = map.templates.length > 200;
  figure(parent, {
    ...MAP_MARGINS,
    height,
    x: { ...axis(0), ...(geographic && { tickFormat: longitude }) },
    y: { ...axis(upright), reverse: upright === 2 },
    r: { domain: [0, Math.max(most, 4)], range: [1, crowded ? 8 : 12] },
    marks: [
      Plot.frame({ stroke: COLOURS.faint }),
      Plot.dot(
        map.templates.filter((template) => !template[4]),
        { ...place, r: 1.5, fill: COLOURS.faint, title: (one) => one[3] },
      ),
      Plot.dot(
        map.templates.filter((template) => template[4]),
        {
          ...place,
          r: (one) => one[4],
          stroke: COLOURS.own,
          strokeWidth: 1.2,
          title: (one) => `${one[3]}: ${counted(one[4], "detection")}`,
        },
      ),
      Plot.dot(map.events, { ...place, r: map.events.length > 500 ? 1.2 : 2, fill: COLOURS.new }),
      Plot.dot(stations, {
        ...place,
        symbol: "triangle",
        r: dense ? 2.5 : 4.5,
        fill: COLOURS.station,
        title: (one) => one[3],
        className: "stations",
      }),
      upright === 2 || dense
        ? null
        : Plot.text(
            apart(
              stations,
              map.km_a_unit.map((km) => km / kmAPixel),
            ),
            {
              ...place,
              text: (one) => one[3].split(".").at(-1),
              dy: -12,
              fontSize: 11,
              fill: COLOURS.station,
              stroke: "white",
            },
          ),
      scaleBar(domain(0)[0], kmAPixel * pixels[0], map.km_a_unit[0]),
    ],
  });
}

// Return the stations whose names do not run into each other. The others show their names under the pointer.
function apart(stations, pixelsAUnit) {
  const clash = (one, other) => NAME_PIXELS.every((room, n) => Math.abs(one[n] - other[n]) * pixelsAUnit[n] < room);
  return stations.reduce((named, one) => (named.some((other) => clash(one, other)) ? named : [...named, one]), []);
}

function scaleBar(left, widthKm, kmAUnit) {
  const km = d3.tickStep(0, widthKm, 5),
    x1 = left + (0.04 * widthKm) / kmAUnit,
    x2 = x1 + km / kmAUnit;
  const [unit, size] = km >= 1 ? ["km", 1] : km >= 1e-3 ? ["m", 1e-3] : ["mm", 1e-6];
  const text = `${+(km / size).toPrecision(3)} ${unit}`;
  return [
    Plot.ruleY([0], { x1, x2, y: null, strokeWidth: 3, className: "scale", render: atBottom(10) }),
    Plot.text([text], {
      x: (x1 + x2) / 2,
      frameAnchor: "bottom",
      dy: -15,
      stroke: "white",
      fill: "currentColor",
      className: "scale",
    }),
  ];
}

// Move a mark from the middle of the frame to `pixels` above the frame's lower edge.
function atBottom(pixels) {
  return (index, scales, values, { height, marginTop, marginBottom, ...rest }, context, next) =>
    next(
      index,
      scales,
      values,
      { ...rest, height, marginBottom, marginTop: height - marginBottom - 2 * pixels },
      context,
    );
}
