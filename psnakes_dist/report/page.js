"use strict";
// Only one page of rows is in the document, so its speed does not depend on the catalogue's size.
const PAGE = 20;
const columns = JSON.parse(document.getElementById("rows").textContent);
const table = document.getElementById("catalogue");
const filter = document.getElementById("filter");
const TESTS = {
  "<": (a, b) => a < b, "<=": (a, b) => a <= b, ">": (a, b) => a > b, ">=": (a, b) => a >= b,
  "=": (a, b) => a === b, "!=": (a, b) => a !== b,
};
let order = columns[0].values.map((_, row) => row);
let kept = order;
let first = 0;

function testFor(term) {
  const [, name, sign, number] = term.match(/^(\w+)(<=|>=|!=|<|>|=)(.+)$/) || [];
  const column = columns.find((candidate) => candidate.name.toLowerCase() === name);
  if (column) return (row) =>
    column.values[row] !== null && TESTS[sign](column.values[row], Number(number));
  return (row) => columns[0].values[row].toLowerCase().includes(term);
}

function applyFilter() {
  const terms = filter.value.toLowerCase().replace(/\s*([<>!=]+)\s*/g, "$1").split(/\s+/);
  const tests = terms.filter(Boolean).map(testFor);
  kept = order.filter((row) => tests.every((test) => test(row)));
  show(0);
}

function sortBy(column, heading) {
  const sign = heading.getAttribute("aria-sort") === "descending" ? 1 : -1;
  for (const other of heading.parentNode.children) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const values = column.values.map((value) => value ?? sign * Infinity);  // blanks come last
  order.sort((a, b) => (values[a] === values[b] ? a - b : values[a] > values[b] ? sign : -sign));
  applyFilter();
}

function show(from) {
  if (from < 0 || (from > 0 && from >= kept.length)) return;
  first = from;
  const rows = kept.slice(first, first + PAGE);
  table.tBodies[0].replaceChildren();
  for (const row of rows) {
    const line = table.tBodies[0].insertRow();
    for (const { values, decimals } of columns) {
      line.insertCell().textContent = decimals ? values[row]?.toFixed(decimals) ?? "" : values[row];
    }
  }
  const range = rows.length ? `${first + 1} to ${first + rows.length}` : "0";
  document.getElementById("shown").textContent = `${range} of ${kept.length}`;
}

for (const column of columns) {
  const heading = table.tHead.rows[0].appendChild(document.createElement("th"));
  const button = heading.appendChild(document.createElement("button"));
  button.textContent = column.unit ? `${column.name} (${column.unit})` : column.name;
  heading.addEventListener("click", () => sortBy(column, heading));
}
filter.addEventListener("input", applyFilter);
document.getElementById("previous").addEventListener("click", () => show(first - PAGE));
document.getElementById("next").addEventListener("click", () => show(first + PAGE));
show(0);
