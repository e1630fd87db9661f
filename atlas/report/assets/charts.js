// Elements and SVG charts. Text only ever enters the page as text nodes, never as markup.
"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const short = (value, digits = 3) => String(Number(value.toPrecision(digits)));
const ageText = (age) => `${short(age, 4)} ${data.unit}`;
const sizeText = (volume) => `${short(volume / data.perUnit)} ${data.size.unit}`;
const span = (values) => values.reduce(([a, b], v) => [Math.min(a, v), Math.max(b, v)], [Infinity, -Infinity]);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}
const html = (tag, attributes, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function savePicture(canvas, name) {
  canvas.toBlob((blob) => {
    const link = html("a", { href: URL.createObjectURL(blob), download: `${name.replace(/[^\p{L}\p{N}.]+/gu, "-")}.png` });
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
  });
}

// A chart at four times its size. As a picture it has no style sheet, so each element gets its own style.
async function saveChart(root, name) {
  const copy = root.cloneNode(true), copies = copy.querySelectorAll("*"), { width, height } = root.viewBox.baseVal;
  root.querySelectorAll("*").forEach((node, n) => {
    const style = getComputedStyle(node);
    for (const key of ["fill", "stroke", "strokeWidth", "strokeDasharray", "opacity", "font"]) copies[n].style[key] = style[key];
  });
  const picture = new Image(), size = { width: 4 * width, height: 4 * height };
  picture.src = `data:image/svg+xml,${encodeURIComponent(new XMLSerializer().serializeToString(filled(copy, size, [])))}`;
  await picture.decode();
  const canvas = html("canvas", { width: size.width + 80, height: size.height + 80 }), pen = canvas.getContext("2d");
  pen.fillStyle = getComputedStyle(root).getPropertyValue("--card");
  pen.fillRect(0, 0, canvas.width, canvas.height);
  pen.drawImage(picture, 40, 40);
  savePicture(canvas, name);
}

// The least of 1, 2, 5, 10, 20 ... times a power of ten that is at least `least`.
function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((digit) => digit * power >= least * 0.999);
}

function axis([low, high], from, to, { gap, whole }) {
  const margin = 0.04 * (high - low) || 0.1 * Math.abs(high) || 1;
  [low, high] = [low === 0 && high > 0 ? 0 : low - margin, high + margin];
  const step = Math.max(roundStep(((high - low) * gap) / Math.abs(to - from)), whole ? 1 : 0);
  const scale = (value) => Number((from + ((value - low) / (high - low)) * (to - from)).toFixed(1));
  scale.ticks = [];
  for (let n = Math.ceil(low / step); n * step <= high; n++) scale.ticks.push(n * step);
  return scale;
}

// Replaces the content of `figure` with axes that span `xs` and `ys`, and returns ways to draw on them.
function chart(figure, { xs, ys, xTitle, yTitle, height = 280, right = 8, wholeX = false, wholeY = false }) {
  const width = Math.max(figure.clientWidth, 200), bottom = height - 38;
  const y = axis(span(ys), bottom, 28, { gap: 28, whole: wholeY });
  const left = Math.max(44, ...y.ticks.map((tick) => 8 + 7.5 * short(tick, 6).length));
  const x = axis(span(xs), left, width - right, { gap: 45, whole: wholeX });
  const root = svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": yTitle });
  const add = (...parts) => root.appendChild(svg(...parts));
  for (const tick of y.ticks) {
    add("line", { class: "rule", x1: left, x2: width - right, y1: y(tick), y2: y(tick) });
    add("text", { x: left - 6, y: y(tick) + 4, "text-anchor": "end" }, short(tick, 6));
  }
  for (const tick of xTitle ? x.ticks : []) {
    add("text", { x: x(tick), y: bottom + 16, "text-anchor": "middle" }, short(tick, 6));
  }
  add("text", { x: (left + width) / 2, y: height - 4, "text-anchor": "middle" }, xTitle);
  add("text", { class: "title", x: 0, y: 14 }, yTitle);
  const save = html("button", { type: "button", "aria-label": `Save as PNG: ${yTitle}` }, "PNG");
  save.addEventListener("click", () => saveChart(root, yTitle.replace(/\W+$/, "")));
  figure.replaceChildren(root, save);
  const tip = (text) => svg("title", {}, text);
  return {
    path: (kind, points) => add("polyline", { class: kind, points: points.map(([a, b]) => `${x(a)},${y(b)}`).join(" ") }),
    band(kind, a, b, text) {
      add("rect", { class: kind, x: x(a) + 1, y: 20, width: x(b) - x(a) - 2, height: bottom - 20 });
      add("text", { x: x((a + b) / 2), y: 31, "text-anchor": "middle", "font-size": 10 }, x(b) - x(a) > 36 ? text : "");
    },
    label: (a, b, text) => add("text", { x: x(a) + 5, y: y(b) + 4 }, text),
    dot: (kind, a, b, r, text) => add("circle", { class: kind, cx: x(a), cy: y(b), r }, tip(text)),
    bar: (a, b, top, text) =>
      add("rect", { class: "bar", x: x(a) + 0.5, y: y(top), width: Math.max(x(b) - x(a) - 1, 1), height: y(0) - y(top) }, tip(text)),
  };
}
