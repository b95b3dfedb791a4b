// This script chooses the columns of a table of detections. A column that no row has a value for is left out.
"use strict";

function detectionColumns(rows, more = []) {
  const has = (key) => rows.some((row) => row[key] != null);
  return [
    { title: "Time (UTC)", key: "time" },
    { title: "Template", key: "template" },
    { title: "ncc", key: "ncc", format: fixed(3) },
    has("magnitude")
      ? { title: "Magnitude", key: "magnitude", format: fixed(2) }
      : { title: "Relative magnitude", key: "relative_magnitude", format: fixed(2) },
    { title: "Windows", key: "channels", format: whole },
    { title: "Family", key: "family" },
    ...more,
  ].filter(({ key }) => has(key));
}
