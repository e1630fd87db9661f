// The list of scans. Only the rows on view exist, so that thousands of scans stay quick.
const FIRST_ROWS = 5, MORE_ROWS = 25;
const templateText = (scan) => (data.unit ? `Template, ${ageText(data.knots[scan.knot].age)}` : "Template");

function templateOf(scan) {
  const { channels } = data.knots[scan.knot];
  return { image: channels[Object.keys(scan.scene.images)[0]] ?? channels[data.channels[0]], caption: templateText(scan) };
}
const portraits = data.scans && startPortraits(templateOf);

function scanRow(scan) {
  const picture = (source, caption) => portraits.picture(scan, source, caption);
  const numbers = [
    ...(data.unit ? [ageText(scan.age)] : []),
    ...Object.entries(scan.where).map(([name, value]) => `${name}: ${value}`),
    ...(scan.volumes[0] === null ? [] : [sizeText(scan.volumes[0]) + (scan.partial.includes(0) ? ", partial" : "")]),
    `correlation ${scan.correlation?.toFixed(2) ?? "n/a"}`,
    `deformation ${scan.deformation?.toFixed(1) ?? "n/a"} mm`,
    ...(scan.left_out ? ["left out of the atlas"] : []),
  ];
  const title = html("div", { class: "title" }, html("b", {}, scan.id), html("span", { class: "score" }, `misfit ${scan.score.toFixed(1)}`));
  const about = html("div", { class: "about" }, title, html("p", { class: "numbers" }, numbers.join(" · ")));
  about.append(...portraits.reasons(scan));
  about.append(...scan.notes.map((note) => html("p", { class: "remark" }, note)));
  if (scan.repairPicture) about.append(picture(scan.repairPicture, "As it came: its own outline is orange, and the one that was used is green."));
  const pictures = scan.thumbnail ? [picture(scan.thumbnail, "Scan"), picture(data.thumbnails[scan.knot], templateText(scan))] : [];
  return html("li", { class: scan.suspect ? "suspect" : "" }, about, ...pictures);
}

// Shows the first `count` scans whose ID holds the search text; by default all that are flagged, within reason.
function listScans(count) {
  const typed = byId("search").value.trim(), exact = (scan) => scan.id === typed;
  const found = data.scans.filter((scan) => scan.id.toLowerCase().includes(typed.toLowerCase()));
  found.sort((a, b) => exact(b) - exact(a));
  count ??= Math.max(FIRST_ROWS, Math.min(found.filter((scan) => scan.suspect).length, MORE_ROWS));
  byId("rows").replaceChildren(...(found.length ? found.slice(0, count).map(scanRow) : [html("li", {}, "No ID matches.")]));
  const left = found.length - count;
  byId("more").hidden = left <= 0;
  byId("more").textContent = left > MORE_ROWS ? `Show ${MORE_ROWS} more of ${left}` : `Show the other ${left}`;
}

function findScan(id) {
  byId("search").value = id;
  listScans();
  byId("scans").scrollIntoView();
}

if (data.scans) {
  byId("search").addEventListener("input", () => listScans());
  byId("more").addEventListener("click", () => listScans(byId("rows").children.length + MORE_ROWS));
  listScans();
}
