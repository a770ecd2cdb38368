"use strict";
// Only one page of rows is ever in the document, so sorting and searching stay quick.
const PAGE = 25;
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const unpack = (text) => new Float32Array(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
const [first, second] = [unpack(data.a), unpack(data.b)];
const absent = new Float32Array(first.length).fill(NaN);
const column = (row, name) =>
  ((row.series.unpacked ??= {})[name] ??= name in row.series.columns ? unpack(row.series.columns[name]) : absent)[row.pair];

function effect(row, name) {
  const [value, se] = [column(row, name), column(row, "se")];
  const decimals = se > 0 ? Math.min(12, Math.max(3, 1 - Math.floor(Math.log10(se)))) : 3;
  return Number.isNaN(value) ? "–" : value.toFixed(decimals);
}

function probability(row, name) {
  const value = column(row, name);
  if (Number.isNaN(value)) return "–";
  return value >= 0.001 ? value.toFixed(3) : value >= 1e-30 ? value.toExponential(0) : "<1e-30";
}

const words = (title, text) => ({ title, text, key: text });
const numeric = (title, name, show) => ({ title, number: true, text: (row) => show(row, name), key: (row) => column(row, name) });
const columns = [
  words("region A", (row) => data.names[first[row.pair]]),
  words("region B", (row) => data.names[second[row.pair]]),
  words("method", (row) => row.series.method),
  numeric("estimate", "estimate", effect),
  numeric("SE", "se", effect),
  numeric("95% CI", "ci_low", (row, name) =>
    Number.isNaN(column(row, name)) ? "–" : `${effect(row, name)} to ${effect(row, "ci_high")}`),
  numeric("p", "p", probability),
  numeric("q", "q", probability),
  numeric("p (FWE)", "p_fwer", probability),
  numeric("n", "n", column),
  words("note", (row) => data.notes[column(row, "note")]),
];
const state = { sort: columns[6], direction: 1, page: 0, rows: [] };

function select() {
  const wanted = byId("search").value.toLowerCase().split(/\s+/).filter(Boolean);
  const hits = wanted.map((word) => data.names.map((name) => name.toLowerCase().includes(word)));
  const [term, method, surviving] = [byId("term").value, byId("method").value, byId("surviving").checked];
  state.rows = [];
  for (const series of data.series) {
    if (series.term !== term || (method !== "all" && series.method !== method)) continue;
    for (let pair = 0; pair < first.length; pair++) {
      const row = { series, pair };
      if (!hits.every((hit) => hit[first[pair]] || hit[second[pair]])) continue;
      if (surviving && !(column(row, "q") < 0.05)) continue;
      row.key = state.sort.key(row);
      state.rows.push(row);
    }
  }
  // Rows without a value go last in either direction.
  state.rows.sort((a, b) => Number.isNaN(a.key) - Number.isNaN(b.key) || state.direction * ((a.key > b.key) - (a.key < b.key)));
  show(0);
}

function show(page) {
  state.page = page;
  const [start, body] = [page * PAGE, byId("results").tBodies[0]];
  body.replaceChildren();
  for (const row of state.rows.slice(start, start + PAGE)) {
    const line = body.insertRow();
    line.className = column(row, "q") < 0.05 ? "survives" : "";
    for (const { text, number } of columns) {
      Object.assign(line.insertCell(), { textContent: text(row), className: number ? "number" : "" });
    }
  }
  const total = state.rows.length;
  const count = (n) => n.toLocaleString("en");
  byId("count").textContent = total ? `Rows ${count(start + 1)} to ${count(start + body.rows.length)} of ${count(total)}` : "No row matches.";
  byId("previous").disabled = page === 0;
  byId("next").disabled = start + PAGE >= total;
  for (const one of columns) {
    one.heading.setAttribute("aria-sort", one !== state.sort ? "none" : state.direction > 0 ? "ascending" : "descending");
  }
}

for (const one of columns) {
  one.heading = Object.assign(document.createElement("th"), { className: one.number ? "number" : "" });
  one.heading.append(Object.assign(document.createElement("button"), { textContent: one.title }));
  one.heading.onclick = () => {
    state.direction = state.sort === one ? -state.direction : 1;
    state.sort = one;
    select();
  };
  byId("results").tHead.rows[0].append(one.heading);
}
for (const term of new Set(data.series.map((s) => s.term))) byId("term").add(new Option(term, term));
for (const method of new Set(["all", ...data.series.map((s) => s.method)])) byId("method").add(new Option(method, method));
byId("method").value = data.primary;
for (const id of ["term", "method", "search", "surviving"]) byId(id).oninput = select;
byId("previous").onclick = () => show(state.page - 1);
byId("next").onclick = () => show(state.page + 1);
select();
