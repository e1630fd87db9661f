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
  const width = Math.max(figure.clientWidth, 200), left = 44, bottom = height - 38;
  const x = axis(span(xs), left, width - right, { gap: 45, whole: wholeX });
  const y = axis(span(ys), bottom, 28, { gap: 28, whole: wholeY });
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
  figure.replaceChildren(root);
  const tip = (text) => svg("title", {}, text);
  return {
    path: (kind, points) => add("polyline", { class: kind, points: points.map(([a, b]) => `${x(a)},${y(b)}`).join(" ") }),
    label: (a, b, text) => add("text", { x: x(a) + 5, y: y(b) + 4 }, text),
    dot: (kind, a, b, r, text) => add("circle", { class: kind, cx: x(a), cy: y(b), r }, tip(text)),
    bar: (a, b, top, text) =>
      add("rect", { class: "bar", x: x(a) + 0.5, y: y(top), width: Math.max(x(b) - x(a) - 1, 1), height: y(0) - y(top) }, tip(text)),
  };
}
