// The growth chart: one structure's centile curves, with scans as points.
const structures = [`Whole ${data.anatomy}`, ...Object.values(data.labels).flat().map(([name]) => name)];

// A scan's volumes, or its means in a quantitative `channel`, with any scores.
const measuresOf = (scan, channel) => (channel ? scan.means[channel] : { ...scan, values: scan.volumes });

// `reach` is the span of ages over which a single template is drawn. `template` gives points for a dashed line.
function drawCentiles({ pick, reach, template = () => [] }) {
  const index = Number(byId("structure").value), group = data.charts.groups[byId("group").value];
  const channel = byId("measure").value, curves = channel ? group.means[channel] : group.curves, unit = channel ? 1 : data.perUnit;
  const valueOf = (scan) => measuresOf(scan, channel)?.values[index] ?? null;
  const inGroup = (scan) => !group.name || scan.where[group.name] === group.level;
  const scans = (data.scans ?? []).filter((scan) => inGroup(scan) && valueOf(scan) !== null).reverse();
  const [low, high] = span([...data.charts.ages, ...(reach ?? []), ...scans.map((scan) => scan.age)]), aged = high > low;
  // Without a range of ages, curves are level and scans are spread out sideways.
  const single = data.charts.ages.length === 1, level = aged ? (reach ?? [low, high]) : [0, 1];
  const stations = single ? level.map((x) => [x, 0]) : data.charts.ages.map((age, k) => [age, k]);
  const curve = (c) =>
    stations.map(([x, k]) => [x, curves[k][index]?.[c] / unit]).filter(([, y]) => y > 0);
  const bands = [0, 1].map((c) => [...curve(c), ...curve(4 - c).reverse()]);
  const dashed = group.name || channel ? [] : template(index, single && level);
  const points = scans.map((scan, n) => [aged ? scan.age : (0.5 + 0.618034 * n) % 1, valueOf(scan) / unit]);
  const ys = [...curve(2), ...bands[0], ...dashed, ...points].map((point) => point[1]);
  const plot = chart(byId("curve"), {
    xs: aged ? [low, high] : level,
    ys: ys.length ? ys : [0],
    xTitle: aged ? `Age (${data.unit})` : "",
    yTitle: `${structures[index]}: ${channel ? `mean ${channel}` : `${data.size.name.toLowerCase()} (${data.size.unit})`}`,
    right: 26,
  });
  for (const band of bands) plot.path("band", band);
  plot.path("line", curve(2));
  plot.path("dashed", dashed);
  for (const c of [0, 2, 4]) if (curve(c).length) plot.label(...curve(c).at(-1), data.charts.centiles[c]);
  scans.forEach((scan, n) => {
    const partial = scan.partial.includes(index), alone = scans.length === 1;
    const kind = `point${scan.suspect ? " suspect" : ""}${partial ? " partial" : ""}${alone ? " alone" : ""}`;
    const radius = scan.suspect || alone ? 4.5 : scans.length > 300 ? 2 : 3.5;
    const text = `${scan.id}: ${channel ? short(valueOf(scan)) : sizeText(valueOf(scan))}${partial ? ", partial" : ""}`;
    plot.dot(kind, ...points[n], radius, text).addEventListener("click", () => pick?.(scan));
  });
}

function startCentiles(options) {
  let index = 1;
  if (data.anatomy !== "region") byId("structure").append(new Option(structures[0], 0)); // a region has no volume
  for (const [set, labels] of Object.entries(data.labels)) {
    byId("structure").append(html("optgroup", { label: set }, ...labels.map(([name]) => new Option(name, index++))));
  }
  if (!byId("structure").length) return void (byId("growth").hidden = true);
  byId("group").append(...data.charts.groups.map(({ name, level }, n) => new Option(name ? `${name}: ${level}` : "Everyone", n)));
  const channels = Object.keys(data.charts.groups[0].means);
  byId("measure").append(new Option(data.size.name, ""), ...channels.map((name) => new Option(`Mean ${name}`, name)));
  byId("measure").hidden = !channels.length;
  byId("growth").addEventListener("input", () => drawCentiles(options));
  addEventListener("resize", () => drawCentiles(options));
  drawCentiles(options);
}
