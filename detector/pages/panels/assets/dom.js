// Making elements. Whatever comes from the data is set as text, and never as markup.
"use strict";

const byId = (id) => document.getElementById(id);
const embedded = () => JSON.parse(byId("data").textContent);

function element(parent, tag, text = "", className = "") {
  const made = parent.appendChild(document.createElement(tag));
  made.textContent = text;
  if (className) made.className = className;
  return made;
}

// `facts` are pairs of a name and a text.
function showFacts(list, facts) {
  list.replaceChildren();
  for (const [name, text] of facts) {
    const pair = element(list, "div");
    element(pair, "dt", name);
    element(pair, "dd", text);
  }
}

// An entry is a name, a colour, and the character that stands for its mark if that is no patch.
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

// A column has a `title` and a `key`. One of numbers has a `format`, and one of states gives a `badge` its class.
// Returns the rows' elements.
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
