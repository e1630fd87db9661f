// The charts of the cohort: ages, growth and convergence.
const knotAges = data.knots.map((knot) => knot.age);
const currentKnot = () => Number(byId("age").value);
const allAges = [...knotAges, ...(data.scans ?? []).map((scan) => scan.age)];
const [youngest, oldest] = span(allAges);

// Bars as [from, to, count]: of the scans' own ages if the page has them, else by nearest template.
function ageBars() {
  if (!data.scans) {
    const gap = (k) => knotAges[k] - knotAges[k - 1];
    return data.knots.map(({ age, count }, k) => [age - (gap(k) || gap(k + 1) || 1) / 2, age + (gap(k + 1) || gap(k) || 1) / 2, count]);
  }
  const step = roundStep((oldest - youngest) / Math.min(45, Math.max(15, data.scans.length / 4)) || 1);
  const counts = new Map();
  for (const { age } of data.scans) counts.set(Math.round(age / step), (counts.get(Math.round(age / step)) ?? 0) + 1);
  return [...counts].map(([n, count]) => [(n - 0.5) * step, (n + 0.5) * step, count]);
}

function drawAges() {
  if (!data.unit) return;
  const bars = ageBars(), top = span(bars.map((bar) => bar[2]))[1];
  const [low, high] = span([...allAges, ...bars.flatMap((bar) => bar.slice(0, 2))]);
  const plot = chart(byId("histogram"), { xs: [low, high], ys: [0, top], xTitle: `Age (${data.unit})`, yTitle: "Scans", wholeY: true });
  for (const [from, to, count] of bars) {
    plot.bar(from, to, count, data.scans ? `${short(from, 4)} to ${ageText(to)}: ${count}` : String(count));
  }
  data.knots.forEach((knot, k) => {
    const width = data.widths?.[k] ?? knot.width;
    if (!width) return;
    const from = Math.max(low, knot.age - 3 * width), to = Math.min(high, knot.age + 3 * width);
    const ages = Array.from({ length: 61 }, (_, n) => from + ((to - from) * n) / 60);
    const points = ages.map((age) => [age, 0.6 * top * Math.exp(-0.5 * ((age - knot.age) / width) ** 2)]);
    plot.path(k === currentKnot() ? "kernel current" : "kernel", points);
  });
}

// A single template is drawn as a level line.
function templateLine(index, level) {
  const stations = level ? level.map((x) => [x, data.knots[0]]) : data.knots.map((knot) => [knot.age, knot]);
  return stations.filter(([, knot]) => knot.volumes[index] !== null).map(([x, knot]) => [x, knot.volumes[index] / data.perUnit]);
}

function drawConvergence() {
  const measures = [
    ["change", "Change of the templates (%)", 100],
    ["bias", "Bias removed (mm)", 1],
    ["similarity", "Correlation with the templates", 1],
  ];
  for (const [name, yTitle, factor] of data.rounds.length ? measures : []) {
    const points = data.rounds.map((round, n) => [n + 1, factor * round[name]]);
    const [low, high] = span([...(name === "similarity" ? [] : [0]), ...points.map((point) => point[1])]);
    const limit = name === "change" ? factor * data.convergence.tolerance : 0, xs = [0.5, points.length + 0.5];
    const ys = [low, Math.max(limit, high + 0.2 * (high - low))];
    const plot = chart(byId(name), { xs, ys, xTitle: "Round", yTitle, height: 210, wholeX: true });
    for (let stage = 0, last = data.rounds.at(-1).stage; stage <= last; stage++) {
      const alike = points.filter((_, n) => data.rounds[n].stage === stage), [first, end] = [alike[0][0], alike.at(-1)[0]];
      plot.band(`stage-band${stage === last ? " final" : ""}`, first - 0.5, end + 0.5, `${short(data.rounds[first - 1].voxel, 2)} mm`);
      if (limit && stage === last) plot.path("dashed", [[first - 0.5, limit], [end + 0.5, limit]]);
      plot.path("line", alike);
      for (const point of alike) plot.dot(stage === last ? "mark" : "mark early", ...point, 3.5, short(point[1]));
    }
  }
}

function describeKnot() {
  const knot = data.knots[currentKnot()], channel = byId("channel").value;
  const whole = data.anatomy[0].toUpperCase() + data.anatomy.slice(1);
  const shape = knot.shapePeople === knot.people ? "" : `, for shape ${knot.shapePeople}`;
  byId("age-text").value = data.unit ? ageText(knot.age) : "";
  byId("age").ariaValueText = byId("age-text").value;
  byId("support").textContent = knot.channels[channel]
    ? `${whole}${knot.volumes[0] === null ? "" : ` ${sizeText(knot.volumes[0])}`} · effective sample size ${knot.people}${shape}`
    : `No scan near this age has ${channel}`;
}

function startTemplates() {
  const viewer = createViewer();
  const show = () => {
    const { age, channels, overlays } = data.knots[currentKnot()], caption = data.unit ? ageText(age) : "";
    const images = Object.fromEntries(data.channels.map((name) => [name, channels[name]]));
    const name = `${document.querySelector("h1").textContent} ${caption}`.trim();
    viewer.show({ name, caption, frame: data.frame, point: viewer.point() ?? data.point, images, overlays });
    describeKnot();
  };
  byId("age").addEventListener("input", show);
  byId("channel").addEventListener("input", describeKnot);
  show();
}

function startAges() {
  let timer = null;
  const advance = () => {
    byId("age").value = (currentKnot() + 1) % data.knots.length;
    byId("age").dispatchEvent(new Event("input", { bubbles: true }));
  };
  const play = (playing) => {
    clearInterval(timer);
    timer = playing ? setInterval(advance, Math.min(500, 4000 / data.knots.length)) : null;
    byId("play").textContent = playing ? "Pause" : "Play";
  };
  byId("play").addEventListener("click", () => play(timer === null));
  byId("age").addEventListener("input", (event) => event.isTrusted && play(false));
}

function startCharts() {
  const wide = data.knots.length === 1 && oldest > youngest;
  const reach = wide ? [-1, 1].map((side) => knotAges[0] + side * data.widths[0]) : null;
  const draw = () => [drawAges, drawConvergence].forEach((part) => part());
  startCentiles({ pick: (scan) => findScan(scan.id), reach, template: templateLine });
  byId("age").addEventListener("input", drawAges);
  addEventListener("resize", draw);
  draw();
}

startAges();
startTemplates();
startCharts();
