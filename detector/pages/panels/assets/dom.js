// This script makes the page's elements. Whatever comes from the data is set as text, and never as markup.
"use strict";

const byId = (id) => document.getElementById(id);
const embedded = () => JSON.parse(byId("data").textContent);

function element(parent, tag, text = "", className = "") {
  const made = parent.appendChild(document.createElement(tag));
  made.textContent = text;
  if (className) made.className = className;
  return made;
}

// Fill a description list with `facts`, which are pairs of a name and a text.
function showFacts(list, facts) {
  list.replaceChildren();
  for (const [name, text] of facts) {
    const pair = element(list, "div");
    element(pair, "dt", name);
    element(pair, "dd", text);
  }
}

// Add a legend. An entry is a name, a colour, and optionally a character to show in place of a coloured patch.
function legend(parent, entries) {
  const list = element(parent, "div", "", "legend");
  for (const [name, colour, symbol] of entries) {
    const entry = element(list, "span");
    if (symbol) element(entry, "b", symbol).style.color = colour;
    else element(entry, "i").style.background = colour;
    entry.append(name);
  }
}

function opens(row, action) {
  row.classList.add("opens");
  row.tabIndex = 0;
  row.onclick = action;
  row.onkeydown = (event) => event.key === "Enter" && action();
}

// Fill a table, and return the rows' elements. A column has a `title` and a `key`. A column of numbers also has a
// `format`, and a column of states has a function `badge` that gives each state's CSS class.
function showTable(table, columns, rows) {
  const focused = [...table.rows].indexOf(document.activeElement);
  table.replaceChildren();
  const head = element(element(table, "thead"), "tr"),
    body = element(table, "tbody");
  for (const { title, format } of columns) element(head, "th", title, format ? "" : "text");
  const lines = rows.map((row) => {
    const line = element(body, "tr");
    for (const { key, format, badge } of columns) {
      const value = row[key] ?? null,
        cell = element(line, "td", "", format ? "" : "text");
      cell.dataset.key = key;
      if (value === null) continue;
      if (badge) element(cell, "span", value, `badge ${badge(value)}`);
      else cell.textContent = cell.title = format ? format(value) : value;
    }
    return line;
  });
  if (focused > 0) queueMicrotask(() => table.rows[focused]?.focus({ preventScroll: true }));
  return lines;
}
