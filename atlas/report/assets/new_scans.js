// New scans: the table of one scan's volumes, or the list of a table's scans.
const zText = (z) => `${z < 0 ? "−" : "+"}${Math.abs(z).toFixed(1)}`;
const centileText = (centile) => (centile < 0.1 ? "< 0.1" : centile > 99.9 ? "> 99.9" : centile.toFixed(1));
const oddness = (z) => (z === null ? -1 : Math.abs(z));
const oddestFirst = (scan) => [...structures.keys()].sort((a, b) => oddness(scan.z[b]) - oddness(scan.z[a]));

function facts(scan) {
  const interval = scan.interval && ` (estimated; 95%: ${scan.interval.map((age) => short(age)).join(" to ")})`;
  return [
    ...(data.unit ? [ageText(scan.age) + (interval ?? "")] : []),
    ...Object.entries(scan.where).map(([name, value]) => `${name}: ${value ?? "not given"}`),
    ...(scan.volumes[0] === null ? [] : [`${data.anatomy} ${sizeText(scan.volumes[0])}${scan.partial.includes(0) ? ", partial" : ""}`]),
    `correlation ${scan.correlation?.toFixed(2) ?? "n/a"}`,
  ];
}

function volumeRow(scan, index) {
  const z = scan.z[index], scored = z !== null, name = html("button", { type: "button", class: "plain" }, structures[index]);
  const mark = scored ? [html("i", { style: `left: ${50 + 12.5 * Math.max(-4, Math.min(4, z))}%` })] : [];
  const size = (scan.partial.includes(index) ? "partial: " : "") + short(scan.volumes[index] / data.perUnit);
  const cells = [name, size, scored ? centileText(scan.centile[index]) : "n/a", scored ? zText(z) : "n/a", html("div", { class: "track" }, ...mark)];
  const row = html("tr", { class: oddness(z) >= 2 ? "odd" : "" }, ...cells.map((cell) => html("td", {}, cell)));
  row.addEventListener("click", () => {
    byId("structure").value = index;
    byId("growth").dispatchEvent(new Event("input"));
  });
  return row;
}

function overviewRow(scan) {
  const oddest = oddestFirst(scan).filter((index) => oddness(scan.z[index]) >= 2).slice(0, 4);
  const about = html("div", { class: "about" }, html("a", { href: scan.page }, scan.id), html("p", { class: "numbers" }, facts(scan).join(" · ")));
  if (oddest.length) about.append(html("p", {}, `Largest scores: ${oddest.map((index) => `${structures[index]} ${zText(scan.z[index])}`).join(", ")}`));
  about.append(...scan.reasons.map((reason) => html("p", { class: scan.doubts.includes(reason) ? "reason" : "remark" }, reason)));
  return html("li", { class: scan.suspect ? "suspect" : "" }, about, html("figure", {}, html("img", { src: scan.thumbnail, alt: "" })));
}

if (byId("table")) {
  const [scan] = data.scans, labels = oddestFirst(scan).filter((index) => index && scan.volumes[index] !== null);
  byId("facts").append(...facts(scan).map((fact) => html("span", {}, fact)));
  byId("table").append(...[...(scan.volumes[0] === null ? [] : [0]), ...labels].map((index) => volumeRow(scan, index)));
  startViewer(scan.suspect ? "misfit" : Object.keys(data.labels).find((name) => data.knots[0].overlays[name]) ?? (data.zShown ? "z" : ""));
  startCentiles({});
} else {
  byId("rows").append(...data.scans.map(overviewRow));
  startCentiles({ pick: (scan) => location.assign(scan.page) });
}
