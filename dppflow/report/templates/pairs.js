"use strict";
// The table of pairs. Names reach the page only through textContent, so they stay text.
(() => {
  const PAGE = 20;
  const LEAST_Q = 1e-12; // a map reports no smaller q
  const byId = (id) => document.getElementById(id);
  const { columns, rows } = JSON.parse(byId("pairs-data").textContent);
  const table = byId("pairs-table");
  const collator = new Intl.Collator("en", { numeric: true });
  const searched = new Map(rows.map((row) => [
    row,
    row.filter((value, at) => value !== null && ["text", "count"].includes(columns[at][1])).join("\n").toLowerCase(),
  ]));
  let found = rows;
  let first = 0;

  function text(value, kind) {
    if (value === null || kind === "text") return value ?? "";
    if (kind === "count") return value.toLocaleString("en");
    if (kind === "q" && value <= LEAST_Q) return `≤ ${LEAST_Q}`;
    if (kind === "p" && value < 1e-300) return "< 1e-300";
    const size = Math.abs(value);
    if (!size) return "0";
    return size < 1e-3 || size >= 1e3 ? value.toExponential(2) : value.toPrecision(3);
  }

  function show() {
    const body = table.tBodies[0];
    body.replaceChildren();
    for (const row of found.slice(first, first + PAGE)) {
      const line = body.insertRow();
      columns.forEach(([, kind], at) => {
        const cell = line.insertCell();
        cell.textContent = text(row[at], kind);
        if (kind !== "text") cell.className = "number";
      });
    }
    const [from, to, all] = [first + 1, first + body.rows.length, found.length].map((n) => text(n, "count"));
    byId("pairs-count").textContent = found.length ? `${from}–${to} of ${all}` : "No pair matches.";
    byId("pairs-back").disabled = first === 0;
    byId("pairs-next").disabled = first + PAGE >= found.length;
  }

  function search() {
    const words = byId("pairs-search").value.toLowerCase().split(/\s+/).filter(Boolean);
    found = rows.filter((row) => words.every((word) => searched.get(row).includes(word)));
    first = 0;
    show();
  }

  function sort(heading, at) {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const compare = columns[at][1] === "text" ? collator.compare : (a, b) => a - b;
    rows.sort(({ [at]: a }, { [at]: b }) =>
      a === null || b === null ? (a === null) - (b === null) : sign * compare(a, b));
    search();
  }

  const headings = table.tHead.insertRow();
  columns.forEach(([name, kind], at) => {
    const heading = headings.appendChild(document.createElement("th"));
    const button = heading.appendChild(document.createElement("button"));
    button.textContent = name;
    button.onclick = () => sort(heading, at);
    if (kind !== "text") heading.className = "number";
  });
  byId("pairs-search").oninput = search;
  byId("pairs-back").onclick = () => { first -= PAGE; show(); };
  byId("pairs-next").onclick = () => { first += PAGE; show(); };
  byId("pairs-tools").hidden = false;
  search();
})();
