// A scan's pictures in a list, and the dialog in which they enlarge. `referenceOf` gives a scan's template.
const firstLabels = (scene) => Object.keys(scene.overlays).find((key) => scene.overlays[key].labels) ?? "";

// Fills `list` with a scan's doubts. Choosing one moves the viewer to its place, and outlines that.
function showDoubts(list, viewer, scene, doubts, chosen = doubts.find((text) => scene.marks[text])) {
  const buttons = new Map();
  const choose = (text) => {
    const mark = scene.marks[text];
    viewer.show(scene, { mark, point: mark?.point ?? viewer.point(), overlay: mark ? "" : undefined });
    buttons.forEach((button, own) => Object.assign(button, { ariaPressed: own === text, textContent: own === text ? "Hide outline" : "Show where" }));
  };
  const entry = (text) => {
    if (!scene.marks[text]) return html("li", {}, text, " ", html("em", {}, "This concerns the whole scan."));
    const button = html("button", { type: "button" });
    buttons.set(text, button);
    button.addEventListener("click", () => choose(button.ariaPressed === "true" ? null : text));
    return html("li", {}, text, " ", button);
  };
  list.replaceChildren(...doubts.map(entry));
  viewer.show(scene, { overlay: firstLabels(scene) || "z" });
  choose(chosen);
}

// Returns functions that make the parts of a scan's row.
function startPortraits(referenceOf = () => null) {
  const viewer = createViewer("scan-"), dialog = byId("portrait");
  byId("scan-close").addEventListener("click", () => dialog.close());
  dialog.addEventListener("click", (event) => event.target === dialog && dialog.close());

  function enlarge(scan, doubt) {
    byId("scan-name").textContent = scan.id;
    byId("scan-fixed").hidden = !scan.scene.fixed;
    byId("scan-repair").hidden = !scan.repairPicture;
    if (scan.repairPicture) byId("scan-repair").firstElementChild.src = scan.repairPicture;
    dialog.showModal();
    showDoubts(byId("scan-doubts"), viewer, { ...scan.scene, caption: scan.id, reference: referenceOf(scan) }, scan.doubts, doubt);
  }

  function enlarging(scan, picture, caption, doubt) {
    if (!scan.scene) return html("figure", {}, picture, caption);
    const button = html("button", { type: "button", class: "plain zoom", "aria-label": `Enlarge ${scan.id}` }, picture);
    button.addEventListener("click", () => enlarge(scan, doubt));
    return html("figure", {}, button, caption);
  }

  // A doubt's place is painted when it comes into view.
  const painters = new WeakMap();
  const watcher = new IntersectionObserver((entries) => {
    for (const { target } of entries.filter((entry) => entry.isIntersecting)) {
      watcher.unobserve(target);
      painters.get(target)();
    }
  }, { rootMargin: "600px" });

  function place(scan, doubt) {
    const { frame, images, marks } = scan.scene, mark = marks[doubt], ratio = devicePixelRatio;
    const view = { frame, mark, point: mark.point, axes: planesOf(frame), rows: [{ image: Object.values(images)[0] }] };
    const layout = layOut(view, 480 * ratio, 170 * ratio), { width, height } = layout;
    const canvas = html("canvas", { width, height, style: `width: ${width / ratio}px`, "aria-busy": true });
    painters.set(canvas, async () => {
      canvas.getContext("2d").drawImage(await paint(view, layout, 10 * ratio), 0, 0);
      canvas.ariaBusy = null;
    });
    watcher.observe(canvas);
    return enlarging(scan, canvas, mark.title, doubt);
  }

  return {
    picture: (scan, source, caption) => enlarging(scan, html("img", { src: source, alt: "" }), caption),
    reasons: (scan) =>
      scan.reasons.flatMap((reason) => [
        html("p", { class: scan.doubts.includes(reason) ? "reason" : "remark" }, reason),
        ...(scan.scene?.marks[reason] ? [place(scan, reason)] : []),
      ]),
  };
}
