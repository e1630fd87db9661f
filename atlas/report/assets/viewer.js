// The controls of parts.html's `viewer`, whose IDs begin with `prefix`. It shows the scenes of layers.py.
// A scene may also have a `caption`, `marks` to outline, and a `reference` to show below its image.
function createViewer(prefix = "") {
  const part = (id) => byId(prefix + id), stage = part("stage"), sliders = [0, 1, 2].map((axis) => part(`slice-${axis}`));
  let scene, point, mark, layout, busy = false, stale = false;

  function currentView() {
    const name = part("channel").value, { reference, frame } = scene, image = scene.images[name];
    const caption = [scene.caption, Object.keys(scene.images).length > 1 && name, !image && "no image"].filter(Boolean).join(", ");
    return {
      frame, point, mark, named: true, ticks: !scene.fixed && planesOf(frame).length > 1,
      axes: part("plane").value ? [Number(part("plane").value)] : planesOf(frame),
      rows: [{ image, caption }, ...(reference && part("compare").checked ? [{ ...reference, bare: true }] : [])],
      overlay: scene.overlays[part("overlay").value],
      opacity: Number(part("opacity").value),
      gain: 2 ** part("brightness").value,
    };
  }

  // Draws the latest state. Changes that come meanwhile cost one more drawing.
  async function draw() {
    stale = true;
    if (busy) return;
    stage.ariaBusy = busy = true;
    while (stale) {
      stale = false;
      const view = currentView(), ratio = devicePixelRatio, room = Math.max(stage.parentNode.clientWidth, 200);
      const next = layOut(view, room * ratio, Math.max(300, innerHeight - 230) * ratio), canvas = await paint(view, next, 12 * ratio);
      layout = next;
      Object.assign(stage, { width: canvas.width, height: canvas.height }).getContext("2d").drawImage(canvas, 0, 0);
      stage.style.width = `${canvas.width / ratio}px`;
    }
    busy = false;
    stage.ariaBusy = null;
  }

  function moveTo(place) {
    sliders.forEach((slider, axis) => (slider.value = indexIn(scene.frame, axis, place[axis])));
    point = scene.fixed ? place : sliders.map((slider, axis) => placeIn(scene.frame, axis, slider.value));
    draw();
  }

  function showLegend() {
    const overlay = scene.overlays[part("overlay").value], entries = [];
    const swatch = (kind, background) => html("i", { class: kind, style: `background: ${background}` });
    if (mark) entries.push([swatch("", MARK), mark.title]);
    if (overlay?.labels) entries.push(...data.labels[overlay.labels].map(([name, rgb]) => [swatch("", `rgb(${rgb})`), name]));
    if (overlay?.limit) {
      const [from, to] = scaleEnds(overlay);
      entries.push([overlay.title], [from, swatch("scale", `linear-gradient(to right, ${scaleStops(overlay)})`), to]);
    }
    part("legend").replaceChildren(...entries.map((entry) => html("span", {}, ...entry)));
    part("opacity").parentNode.hidden = !overlay;
  }

  // The tile under the pointer, and the point there.
  function pointed({ offsetX, offsetY }) {
    const [x, y] = [offsetX, offsetY].map((offset) => (offset * stage.width) / stage.clientWidth);
    const tile = layout?.tiles.find(({ left, right, top, bottom }) => x >= left && x < right && y >= top && y < bottom);
    return tile ? [tile, tile.place(x, y)] : [];
  }

  async function readAt({ axis, u, v }, place) {
    const overlay = scene.overlays[part("overlay").value], slice = await sliceOf(overlay, axis, place[axis]);
    const level = slice?.at(indexIn(slice.block, u, place[u]), indexIn(slice.block, v, place[v]));
    if (!level) return "";
    if (overlay.labels) return labelsOf(overlay.labels).get(level)?.[0] ?? `label ${level}`;
    return `${short(slice.block.low + level * slice.block.step, 2)}${overlay.unit}`;
  }

  async function follow(event) {
    const [tile, place] = pointed(event);
    if (tile && event.buttons === 1 && !scene.fixed) moveTo(place);
    part("pointed").textContent = tile ? await readAt(tile, place) : "";
  }

  // Gives a menu its entries. It keeps its choice if it can, and is hidden without a choice.
  function offer(menu, entries, wanted = menu.value) {
    if (String(entries) !== String([...menu.options].map((option) => [option.text, option.value]))) {
      menu.replaceChildren(...entries.map((entry) => new Option(...entry)));
    }
    menu.selectedIndex = Math.max(0, entries.findIndex(([, value]) => value === wanted));
    menu.parentNode.hidden = entries.length < 2;
  }

  // Without `options.point`, a scene opens at its own point.
  function show(next, options = {}) {
    [scene, mark] = [next, options.mark];
    const axes = planesOf(scene.frame);
    offer(part("channel"), Object.keys(scene.images).map((name) => [name, name]));
    offer(part("overlay"), [["None", ""], ...Object.entries(scene.overlays).map(([key, layer]) => [layer?.name ?? key, key])], options.overlay);
    offer(part("plane"), [["All three", ""], ...(axes.length > 1 ? axes.map((axis) => [PLANES[axis][0], String(axis)]) : [])]);
    part("compare").parentNode.hidden = !scene.reference;
    sliders.forEach((slider, axis) => {
      slider.max = scene.frame.shape[axis] - 1;
      slider.parentNode.hidden = axes.length < 2 || Boolean(scene.fixed);
    });
    part("hint").hidden = sliders[0].parentNode.hidden;
    showLegend();
    moveTo(options.point ?? scene.point);
  }

  part("controls").addEventListener("input", () => {
    showLegend();
    moveTo(scene.fixed ? point : sliders.map((slider, axis) => placeIn(scene.frame, axis, slider.value)));
  });
  stage.addEventListener("pointerdown", follow);
  stage.addEventListener("pointermove", follow);
  stage.addEventListener("pointerleave", () => (part("pointed").textContent = ""));
  stage.addEventListener("dblclick", (event) => {
    if (!part("plane").parentNode.hidden) part("plane").value = part("plane").value ? "" : (pointed(event)[0]?.axis ?? "");
    draw();
  });
  // The wheel steps through slices only after a click, so that the page still scrolls past.
  stage.addEventListener("wheel", (event) => {
    const [tile] = pointed(event);
    if (!tile || scene.fixed || document.activeElement !== stage) return;
    event.preventDefault();
    moveTo(point.with(tile.axis, point[tile.axis] - Math.sign(event.deltaY) * scene.frame.spacing[tile.axis]));
  });
  part("save").addEventListener("click", async () => savePicture(await figureOf(currentView()), scene.name));
  addEventListener("resize", () => scene && draw());
  return { show, point: () => point };
}
