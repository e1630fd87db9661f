// Unpacks the blocks of layers.py, and paints planes through them. Places are in RAS mm, and left is on the left.
// By the axis that a plane cuts: its name, the letters at its left and right, and the axes that run right and up.
const PLANES = [["sagittal", "P", "A", 1, 2], ["coronal", "L", "R", 0, 2], ["axial", "L", "R", 0, 1]];
const SCALE = data.rateColours;
const MARK = "#ff3df5", MOST_UNPACKED = 2e8; // bytes
const unpacked = new Map();

async function unpackPart(text, isJpeg) {
  const binary = atob(text), bytes = new Uint8Array(binary.length);
  for (let n = 0; n < bytes.length; n++) bytes[n] = binary.charCodeAt(n);
  const blob = new Blob([bytes]);
  if (!isJpeg) return new Response(blob.stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
  const bitmap = await createImageBitmap(blob), { width, height } = bitmap;
  const pen = new OffscreenCanvas(width, height).getContext("2d", { willReadFrequently: true });
  pen.drawImage(bitmap, 0, 0);
  const rgba = pen.getImageData(0, 0, width, height).data, greys = new Uint8Array(width * height);
  for (let n = 0; n < greys.length; n++) greys[n] = rgba[4 * n];
  return greys;
}

const voxelCount = ({ shape }) => shape[0] * shape[1] * shape[2];

// A block's levels. Those that were used last are kept.
function levelsOf(block) {
  const unpack = async () => {
    const parts = await Promise.all(block.parts.map((part) => unpackPart(part, block.quality > 0)));
    const buffer = await new Blob(parts).arrayBuffer();
    return new { 1: Uint8Array, 2: Uint16Array, 4: Uint32Array }[buffer.byteLength / voxelCount(block)](buffer);
  };
  const levels = unpacked.get(block) ?? unpack();
  unpacked.delete(block);
  let room = MOST_UNPACKED;
  for (const old of [...unpacked.keys()].reverse()) if ((room -= voxelCount(old)) < 0) unpacked.delete(old);
  unpacked.set(block, levels);
  return levels;
}

const indexIn = (box, axis, mm) => Math.round((mm - box.origin[axis]) / box.spacing[axis]);
const placeIn = (box, axis, index) => box.origin[axis] + index * box.spacing[axis];
const extent = (box, axis) => box.shape[axis] * box.spacing[axis];
const holds = (box, axis, mm) => indexIn(box, axis, mm) >= 0 && indexIn(box, axis, mm) < box.shape[axis];

// A layer's slice across `axis`, or null. `at(i, j)` counts from the bottom left.
async function sliceOf(layer, axis, mm) {
  const [, , , u, v] = PLANES[axis], area = ({ shape }) => shape[u] * shape[v];
  const [block] = (layer?.blocks ?? []).filter((each) => holds(each, axis, mm)).sort((a, b) => area(b) - area(a));
  if (!block) return null;
  const levels = await levelsOf(block), strides = [block.shape[1] * block.shape[2], block.shape[2], 1];
  const first = indexIn(block, axis, mm) * strides[axis], width = block.shape[u], height = block.shape[v];
  const at = (i, j) => (i < 0 || j < 0 || i >= width || j >= height ? 0 : levels[first + i * strides[u] + j * strides[v]]);
  return { block, width, height, at };
}

function scaleColour(share) {
  const stop = 2 + 2 * Math.max(-1, Math.min(1, share)), low = Math.min(3, Math.floor(stop));
  return SCALE[low].map((part, n) => Math.round(part + (stop - low) * (SCALE[low + 1][n] - part)));
}

// A set's labels as [name, colour], by their value.
const labelsOf = (set) => new Map(data.labels[set].map(([name, colour, value]) => [value, [name, colour]]));

// The function from a level of a layer's block to its colour.
function colouring(layer, { low, step }, gain) {
  if (layer.labels) {
    const labels = labelsOf(layer.labels);
    return (level) => labels.get(level)?.[1] ?? [160, 160, 160];
  }
  if (layer.limit) return (level) => scaleColour((low + level * step) / layer.limit);
  const [black, white] = layer.window ?? [low, low + 255 * step];
  return (level) => Array(3).fill((255 * gain * (low + level * step - black)) / (white - black));
}

function sliceCanvas({ width, height, at }, colourOf) {
  const pixels = new ImageData(width, height), words = new Uint32Array(pixels.data.buffer), known = new Map([[0, 0]]);
  for (let j = 0, n = 0; j < height; j++) {
    for (let i = 0; i < width; i++) {
      const level = at(i, height - 1 - j);
      if (!known.has(level)) known.set(level, new Uint32Array(Uint8ClampedArray.of(...colourOf(level), 255).buffer)[0]);
      words[n++] = known.get(level);
    }
  }
  const canvas = new OffscreenCanvas(width, height);
  canvas.getContext("2d").putImageData(pixels, 0, 0);
  return canvas;
}

// The edges between a slice's filled and empty voxels, in voxels from its top left.
function outline({ width, height, at }) {
  const path = new Path2D();
  for (let j = 0; j <= height; j++) {
    for (let i = 0; i <= width; i++) {
      if (!at(i, j) !== !at(i - 1, j)) path.rect(i, height - j - 1, 0, 1);
      if (!at(i, j) !== !at(i, j - 1)) path.rect(i, height - j, 1, 0);
    }
  }
  return path;
}

const planesOf = ({ shape }) => (shape.includes(1) ? [shape.indexOf(1)] : [0, 1, 2]);

// Lays a view's planes side by side, in a row for each of its images, within so many pixels.
// Each tile has `x` and `y` from mm to pixels, and `place` from pixels to a point.
function layOut({ frame, axes, rows, point }, mostWidth, mostHeight) {
  const across = axes.reduce((sum, axis) => sum + extent(frame, PLANES[axis][3]), 0);
  const tallest = Math.max(...axes.map((axis) => extent(frame, PLANES[axis][4]))), up = 1.07 * tallest; // with room for a caption
  const zoom = Math.min(mostWidth / across, mostHeight / up / rows.length), tiles = [];
  rows.forEach((row, r) => {
    let right = 0;
    for (const axis of axes) {
      const [, , , u, v] = PLANES[axis], left = right, top = r * up * zoom, bottom = top + up * zoom;
      const middle = (n) => placeIn(frame, n, (frame.shape[n] - 1) / 2);
      right += extent(frame, u) * zoom;
      const [cx, cy] = [(left + right) / 2, top + (tallest * zoom) / 2];
      const place = (x, y) => point.with(u, middle(u) + (x - cx) / zoom).with(v, middle(v) - (y - cy) / zoom);
      const x = (mm) => cx + (mm - middle(u)) * zoom, y = (mm) => cy - (mm - middle(v)) * zoom;
      tiles.push({ ...row, axis, u, v, left, right, top, bottom, x, y, place });
    }
  });
  return { tiles, zoom, width: Math.round(across * zoom), height: Math.round(up * zoom * rows.length) };
}

// Returns a canvas with a `view`, and a `footer` of so many pixels. `em` is the size of its letters.
async function paint(view, { tiles, zoom, width, height }, em, footer = 0) {
  const canvas = html("canvas", { width, height: height + footer }), pen = canvas.getContext("2d");
  pen.fillRect(0, 0, canvas.width, canvas.height);
  pen.font = `${em}px system-ui, sans-serif`;
  for (const tile of tiles) {
    const { axis, u, v, left, right, top, bottom } = tile;
    const layers = [tile.image, tile.bare ? null : view.overlay, view.mark];
    const slices = await Promise.all(layers.map((layer) => sliceOf(layer, axis, view.point[axis])));
    pen.save();
    pen.clip(new Path2D(`M${left} ${top}H${right}V${bottom}H${left}z`));
    slices.forEach((slice, n) => {
      if (!slice) return;
      const { block } = slice, [dx, dy] = [u, v].map((along) => block.spacing[along] * zoom);
      pen.setTransform(dx, 0, 0, dy, tile.x(placeIn(block, u, -0.5)), tile.y(placeIn(block, v, slice.height - 0.5)));
      Object.assign(pen, { globalAlpha: n === 1 ? view.opacity : 1, strokeStyle: MARK, lineWidth: em / 9 / dx });
      pen.imageSmoothingEnabled = n === 0 || (!layers[n].labels && block.spacing[u] > 1.1 * view.frame.spacing[u]);
      if (n === 2) pen.stroke(outline(slice));
      else pen.drawImage(sliceCanvas(slice, colouring(layers[n], block, view.gain ?? 1)), 0, 0);
    });
    pen.restore();
    const write = (text, textAlign, x, y) => Object.assign(pen, { textAlign, fillStyle: "#c4ccd6" }).fillText(text, x, y);
    const [name, first, last] = PLANES[axis], line = bottom - 0.5 * em;
    write(first, "left", left + em, line);
    write(last, "right", right - em, line);
    if (view.named && right - left > 13 * em) write(`${name}, ${"xyz"[axis]} = ${Number(view.point[axis].toFixed(view.frame.spacing[axis] < 0.4 ? 2 : 1))} mm`, "center", (left + right) / 2, line);
    if (!left) write(tile.caption ?? "", "left", em, top + 1.4 * em);
    if (view.ticks) {
      const [x, y] = [tile.x(view.point[u]), tile.y(view.point[v])];
      pen.fillStyle = "#4fd1ff";
      for (const end of [top, bottom - 2.6 * em]) pen.fillRect(x - em / 24, end, em / 12, em);
      for (const end of [left, right - em]) pen.fillRect(end, y - em / 24, em, em / 12);
    }
  }
  return canvas;
}

const scaleEnds = ({ limit, unit, hasNegatives }) =>
  [hasNegatives ? `−${short(limit)}${unit}` : "0", `${hasNegatives ? "+" : ""}${short(limit)}${unit}`];
const scaleStops = ({ hasNegatives }) => SCALE.slice(hasNegatives ? 0 : 2).map((rgb) => `rgb(${rgb})`);

// A view as a figure: large, without the cursor, and with a scale bar and the meaning of its colours.
async function figureOf(view) {
  const layout = layOut(view, 2400, 1600 * view.rows.length), em = Math.round(layout.width / 70), { overlay } = view;
  const labels = overlay?.labels && data.labels[overlay.labels].length <= 24 ? data.labels[overlay.labels] : [];
  const lines = 1 + Boolean(overlay?.limit) + Boolean(view.mark) + Math.ceil(labels.length / 4);
  const canvas = await paint({ ...view, ticks: false }, layout, em, Math.round((1.6 * lines + 1) * em)), pen = canvas.getContext("2d");
  let y = layout.height + 0.2 * em;
  const entry = (x, fillStyle, width, text, room) => {
    Object.assign(pen, { fillStyle }).fillRect(x, y - 0.75 * em, width, 0.75 * em);
    Object.assign(pen, { fillStyle: "#fff", textAlign: "left" }).fillText(text, x + width + em / 2, y, room);
  };
  const length = roundStep(layout.width / 25 / layout.zoom);
  y += 1.6 * em;
  entry(em, "#fff", length * layout.zoom, `${short(length)} mm`);
  if (overlay?.limit) {
    y += 1.6 * em;
    const [from, to] = scaleEnds(overlay), x = 1.5 * em + pen.measureText(from).width;
    const bar = pen.createLinearGradient(x, 0, x + 12 * em, 0);
    scaleStops(overlay).forEach((colour, n, all) => bar.addColorStop(n / (all.length - 1), colour));
    pen.fillText(from, em, y);
    entry(x, bar, 12 * em, `${to}    ${overlay.title}`, layout.width - x - 13 * em);
  }
  labels.forEach(([name, rgb], n) => {
    if (n % 4 === 0) y += 1.6 * em;
    entry(em + 17 * em * (n % 4), `rgb(${rgb})`, 0.75 * em, name, 15 * em);
  });
  y += 1.6 * em;
  if (view.mark) entry(em, MARK, 0.75 * em, view.mark.title);
  return canvas;
}
