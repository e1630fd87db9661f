// New scans: the table of one scan's volumes, or the list of a table's scans.
const zText = (z) => `${z < 0 ? "−" : "+"}${Math.abs(z).toFixed(1)}`;
const centileText = (centile) => (centile < 0.1 ? "< 0.1" : centile > 99.9 ? "> 99.9" : centile.toFixed(1));
const oddness = (z) => (z === null ? -1 : Math.abs(z));
const oddestFirst = ({ z }) => [...structures.keys()].sort((a, b) => oddness(z[b]) - oddness(z[a]));

function facts(scan) {
  const interval = scan.interval && ` (estimated; 95%: ${scan.interval.map((age) => short(age)).join(" to ")})`;
  return [
    ...(data.unit ? [ageText(scan.age) + (interval ?? "")] : []),
    ...Object.entries(scan.where).map(([name, value]) => `${name}: ${value ?? "not given"}`),
    ...(scan.volumes[0] === null ? [] : [`${data.anatomy} ${sizeText(scan.volumes[0])}${scan.partial.includes(0) ? ", partial" : ""}`]),
    `correlation ${scan.correlation?.toFixed(2) ?? "n/a"}`,
  ];
}

function scoreRow(measures, index, channel) {
  const z = measures.z[index], scored = z !== null, name = html("button", { type: "button", class: "plain" }, structures[index]);
  const mark = scored ? [html("i", { style: `left: ${50 + 12.5 * Math.max(-4, Math.min(4, z))}%` })] : [];
  const size = (measures.partial.includes(index) ? "partial: " : "") + short(measures.values[index] / (channel ? 1 : data.perUnit));
  const cells = [name, size, scored ? centileText(measures.centile[index]) : "n/a", scored ? zText(z) : "n/a", html("div", { class: "track" }, ...mark)];
  const row = html("tr", { class: oddness(z) >= 2 ? "odd" : "" }, ...cells.map((cell) => html("td", {}, cell)));
  row.addEventListener("click", () => {
    byId("structure").value = index;
    byId("measure").value = channel;
    byId("growth").dispatchEvent(new Event("input"));
  });
  return row;
}

// The whole brain comes first.
function fillTable(table, scan, channel) {
  const measures = measuresOf(scan, channel), order = [0, ...oddestFirst(measures).filter(Boolean)];
  table.append(...order.filter((index) => measures.values[index] !== null).map((index) => scoreRow(measures, index, channel)));
}

function overviewRow(scan, portraits) {
  const scores = ["", ...Object.keys(scan.means)].flatMap((channel) =>
    measuresOf(scan, channel).z.map((z, index) => [`${structures[index]} ${channel}`.trim(), z]));
  const oddest = scores.filter(([, z]) => oddness(z) >= 2).sort((a, b) => oddness(b[1]) - oddness(a[1])).slice(0, 4);
  const about = html("div", { class: "about" }, html("a", { href: scan.page }, scan.id), html("p", { class: "numbers" }, facts(scan).join(" · ")));
  if (oddest.length) about.append(html("p", {}, `Largest scores: ${oddest.map(([name, z]) => `${name} ${zText(z)}`).join(", ")}`));
  about.append(...portraits.reasons(scan));
  return html("li", { class: scan.suspect ? "suspect" : "" }, about, scan.thumbnail ? portraits.picture(scan, scan.thumbnail, "") : "");
}

if (byId("table")) {
  const [scan] = data.scans;
  byId("facts").append(...facts(scan).map((fact) => html("span", {}, fact)));
  fillTable(byId("table"), scan, "");
  for (const channel of Object.keys(scan.means)) fillTable(byId(`means-${channel}`), scan, channel);
  showDoubts(byId("doubts"), createViewer(), data.scene, scan.doubts);
  startCentiles({});
} else {
  const portraits = startPortraits();
  byId("rows").append(...data.scans.map((scan) => overviewRow(scan, portraits)));
  startCentiles({ pick: (scan) => location.assign(scan.page) });
}
