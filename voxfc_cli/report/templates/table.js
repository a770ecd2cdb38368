// Only one page of rows is ever in the document, so sorting and searching stay quick.
const PAGE = 25;
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const search = pairSearch(data.names.map((name, k) => [name, ...data.aliases[k]]));

// The reverse of `_packed` in pair_table.py.
async function unpack({ layout, bytes }) {
  const packed = new Blob([Uint8Array.from(atob(bytes), (c) => c.charCodeAt(0))]).stream();
  const planes = new Uint8Array(await new Response(packed.pipeThrough(new DecompressionStream("deflate"))).arrayBuffer());
  const found = {};
  let at = 0;
  for (const [name, lowest, size] of layout) {
    const values = (found[name] = new Float64Array(data.count).fill(lowest));
    for (let unit = 1; unit < 256 ** size; unit *= 256) {
      for (let k = 0; k < data.count; k++) values[k] += unit * planes[at++];
    }
  }
  return found;
}

const ends = {};
const stored = (row, name) => row.series.columns[name][row.place];
const region = (row, side) => ends[side][stored(row, "pair")];
const scaled = (row, whole) => (stored(row, "decimals") ? whole / 10 ** stored(row, "decimals") : NaN);
const below = (row) => stored(row, "below") + 2 * stored(row, "se");
const low = (row) => scaled(row, stored(row, "estimate") - below(row));
const high = (row) => scaled(row, stored(row, "estimate") + below(row) + stored(row, "above"));
const written = (row, value) => (Number.isNaN(value) ? "–" : value.toFixed(stored(row, "decimals")));

const words = (title, text) => ({ title, text, key: text });
const numeric = (title, key, text) => ({ title, number: true, key, text: text ?? ((row) => written(row, key(row))) });
function probability(title, name) {
  const shown = (row) => data.probabilities[stored(row, name) - 1] ?? [NaN, "–"];
  return numeric(title, (row) => shown(row)[0], (row) => shown(row)[1]);
}
const columns = [
  words("pair", (row) => `${data.names[region(row, "a")]} – ${data.names[region(row, "b")]}`),
  words("significant", (row) => (stored(row, "significant") ? "yes" : "no")),
  words("method", (row) => row.series.method),
  numeric("estimate", (row) => scaled(row, stored(row, "estimate"))),
  numeric("SE", (row) => scaled(row, stored(row, "se"))),
  numeric("95% CI", low, (row) => (Number.isNaN(low(row)) ? "–" : `${written(row, low(row))} to ${written(row, high(row))}`)),
  probability("p", "p"),
  probability("q", "q"),
  probability("p (FWE)", "p_fwer"),
  numeric("n", (row) => stored(row, "n"), (row) => stored(row, "n")),
  words("note", (row) => data.notes[stored(row, "note")]),
];
const state = { sort: columns[6], direction: 1, page: 0, rows: [] };

function select() {
  const isWanted = search(byId("search").value);
  const [term, method, onlySignificant] = [byId("term").value, byId("method").value, byId("significant").checked];
  state.rows = [];
  for (const series of data.series) {
    if (series.term !== term || (method !== "all" && series.method !== method)) continue;
    for (let place = 0; place < data.count; place++) {
      const row = { series, place };
      if (!isWanted(region(row, "a"), region(row, "b"))) continue;
      if (onlySignificant && !stored(row, "significant")) continue;
      row.key = state.sort.key(row);
      state.rows.push(row);
    }
  }
  // Rows without a value go last in either direction. Those that look alike go by their exact p.
  state.rows.sort((a, b) => Number.isNaN(a.key) - Number.isNaN(b.key) || state.direction * ((a.key > b.key) - (a.key < b.key) || a.place - b.place));
  show(0);
}

function show(page) {
  state.page = page;
  const [start, body] = [page * PAGE, byId("results").tBodies[0]];
  body.replaceChildren();
  for (const row of state.rows.slice(start, start + PAGE)) {
    const line = body.insertRow();
    line.className = stored(row, "significant") ? "significant" : "";
    for (const { text, number } of columns) {
      Object.assign(line.insertCell(), { textContent: text(row), className: number ? "number" : "" });
    }
  }
  const total = state.rows.length;
  const count = (n) => n.toLocaleString("en");
  byId("count").textContent = total ? `Rows ${count(start + 1)} to ${count(start + body.rows.length)} of ${count(total)}` : "No row matches.";
  // A button that was really disabled would lose the focus.
  byId("previous").setAttribute("aria-disabled", page === 0);
  byId("next").setAttribute("aria-disabled", start + PAGE >= total);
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
for (const [term, title] of new Map(data.series.map((s) => [s.term, s.title]))) byId("term").add(new Option(title, term));
for (const method of new Set(["all", ...data.series.map((s) => s.method)])) byId("method").add(new Option(method, method));
byId("method").value = data.primary;
if (data.omitted.length) byId("omitted").textContent = `To keep this page small, so are ${data.omitted.join(", ")}.`;
for (const [id, step] of [["previous", -1], ["next", 1]]) {
  byId(id).onclick = () => {
    if (byId(id).getAttribute("aria-disabled") === "false") show(state.page + step);
  };
}

Promise.all([data.pairs, ...data.series].map(unpack)).then(([steps, ...unpacked]) => {
  for (const side of "ab") {
    let sum = 0;
    ends[side] = steps[side].map((step) => (sum += step));
  }
  data.series.forEach((series, k) => (series.columns = unpacked[k]));
  for (const id of ["term", "method", "search", "significant"]) byId(id).oninput = select;
  select();
  byId("waiting").remove();
});
