// The templates, or a new scan. Each picture holds one row of planes for each depth, and the stage shows one row.
const currentKnot = () => Number(byId("age")?.value ?? 0);

function showLegend(overlay) {
  const swatch = (kind, background) => html("i", { class: kind, style: `background: ${background}` });
  let entries = (data.labels[overlay] ?? []).map(([name, rgb]) => html("span", {}, swatch("", `rgb(${rgb})`), name));
  const scale = swatch("scale", `linear-gradient(to right, ${data.rateColours.map((rgb) => `rgb(${rgb})`)})`);
  if (overlay === "z") {
    const [least, most] = data.zShown, what = `z of local ${data.size.name.toLowerCase()} for the ${data.anatomy}'s size, shown beyond ±${least}`;
    entries = [html("span", {}, what), html("span", {}, `smaller, −${most}`, scale, `+${most}, larger`)];
  } else if (overlay === "misfit") {
    entries = [html("span", {}, "Red: it matches the template less well here than elsewhere. Yellow: much less well, or not at all.")];
  } else if (overlay === "growth") {
    const limit = short(data.rateLimit), what = `Local rate of change of ${data.size.name.toLowerCase()}`;
    entries = [html("span", {}, `${what}, per ${data.unit.slice(0, -1)}`), html("span", {}, `−${limit}%`, scale, `+${limit}%`)];
  }
  byId("legend").replaceChildren(...entries);
  byId("opacity-label").hidden = !overlay;
}

function showSlices(describe) {
  const knot = data.knots[currentKnot()], channel = byId("channel").value;
  const pictures = { base: knot.channels[channel], layer: knot.overlays[byId("overlay").value] };
  for (const [id, picture] of Object.entries(pictures)) {
    byId(id).hidden = !picture;
    if (picture) byId(id).src = picture;
    byId(id).style.objectPosition = `0 ${(100 * byId("depth").value) / Math.max(data.depths - 1, 1)}%`;
  }
  byId("layer").style.opacity = byId("opacity").value;
  describe?.(knot, channel);
}

// The name of the label under the pointer, from its colour in the overlay.
function labelAt(event) {
  const layer = byId("layer"), labels = data.labels[byId("overlay").value];
  if (!labels || layer.hidden) return "";
  const box = layer.getBoundingClientRect(), scale = layer.naturalWidth / box.width;
  const x = (event.clientX - box.left) * scale, y = (event.clientY - box.top) * scale + byId("depth").value * data.height;
  const pixel = new OffscreenCanvas(1, 1).getContext("2d");
  pixel.drawImage(layer, -Math.floor(x), -Math.floor(y));
  const colour = String(pixel.getImageData(0, 0, 1, 1).data.slice(0, 3));
  return labels.filter(([, rgb]) => String(rgb) === colour).map(([name]) => name).join(" or ");
}

// `describe` is told which knot and channel are on view.
function startViewer(overlay, describe) {
  const width = data.planes.reduce((sum, plane) => sum + plane[3], 0);
  byId("stage").style.cssText = `aspect-ratio: ${width} / ${data.height}; max-width: ${(480 * width) / data.height}px`;
  for (const [name, left, right, voxels] of data.planes) {
    byId("planes").append(html("div", { style: `flex-grow: ${voxels}` }, ...[left, name, right].map((text) => html("span", {}, text))));
  }
  byId("channel").append(...data.channels.map((name) => new Option(name)));
  byId("overlay").append(new Option("None", ""), ...Object.keys(data.labels).map((name) => new Option(`Labels (${name})`, name)));
  if (data.rateLimit) byId("overlay").append(new Option("Growth rate", "growth"));
  if (data.knots[0].overlays.misfit) byId("overlay").append(new Option("Where it does not fit", "misfit"));
  if (data.zShown) byId("overlay").append(new Option("z-map", "z"));
  byId("overlay").addEventListener("input", () => showLegend(byId("overlay").value));
  byId("viewer").addEventListener("input", () => showSlices(describe));

  byId("stage").addEventListener("pointermove", (event) => (byId("pointed").textContent = labelAt(event)));
  byId("stage").addEventListener("pointerleave", () => (byId("pointed").textContent = ""));
  byId("overlay").value = overlay;
  showLegend(overlay);
  showSlices(describe);
}
