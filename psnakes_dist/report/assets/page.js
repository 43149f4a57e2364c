// Ties the sky, the table and the stamps to one another.

async function start() {
  const [sky, catalogue] = [await loadSky(), await loadCatalogue()], pictures = new Pictures(sky);
  const curves = await loadCurves(sky), { values } = catalogue, byId = (id) => document.getElementById(id);

  function choose(row, goThere = true) {
    table.select(row);
    viewer.select(row, goThere);
    byId("chosen").textContent = values.name[row];
    byId("facts").textContent = `S/N ${rounded(values.snr[row], 1)}, probability `
      + `${rounded(values.probability[row], 3)}. ${flagNames(catalogue, row)} `;
    table.addLink(byId("facts"), row);
    drawStamps(byId("stamps"), catalogue, row, pictures.units[MAP]);
    if (sky.bands.length) drawSpectrum(byId("spectrum"), catalogue, row, sky.bands);
    if (curves) drawCurve(byId("curve"), curves, row, values.variable_probability[row]);
    byId("viewer").scrollIntoView({ block: "nearest" });
  }

  const viewer = new Viewer(pictures, catalogue, (row) => choose(row, false));
  const table = new Table(catalogue, pictures.fwhm / DEGREE * 60, choose, (rows) => viewer.showRows(rows));
  for (const card of document.querySelectorAll("[data-row]")) {
    const row = Number(card.dataset.row);
    drawStamps(card.querySelector(".stamps"), catalogue, row, pictures.units[MAP]);
    card.addEventListener("click", () => choose(row));
  }
  byId("loading").remove();
}

start().catch((error) => {
  document.getElementById("loading").textContent = `This browser cannot show the sky and the table (${error}).`;
});
