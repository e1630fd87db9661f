// The maps of a comparison. A structure's name leads to its strongest voxel.
const viewer = createViewer();
viewer.show(data.scene, { overlay: data.overlay });
for (const row of document.querySelectorAll("#table tr")) {
  const point = data.centres[row.dataset.index];
  if (!point) continue;
  row.addEventListener("click", () => {
    viewer.show(data.scene, { point });
    byId("viewer").scrollIntoView({ block: "nearest" });
  });
}
