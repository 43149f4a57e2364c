// The panel of the chosen source: all that is needed to judge it.

function showSource(catalogue, pictures, curves, row) {
  byId("chosen").textContent = catalogue.values.name[row];
  drawStamps(byId("stamps"), catalogue, row, pictures.units[MAP]);
  writeFacts(byId("facts"), catalogue, pictures, row);
  if (pictures.bands.length) drawSpectrum(byId("spectrum"), catalogue, row, pictures.bands);
  if (curves) drawCurve(byId("curve"), curves, row, catalogue.values.variable_probability[row]);
}

function writeFacts(parent, catalogue, pictures, row) {
  const { values, columns, shown, meanings } = catalogue;
  const level = columns.find(({ name }) => name === ["Y", "flux", "amplitude"].find((own) => own in shown));
  const [value, error] = [rounded(level.values[row], -4), rounded(values[`${level.name}_err`][row], -2)];
  parent.replaceChildren();
  element(parent, "p", `S/N ${rounded(values.snr[row], 1)}, probability ${rounded(values.probability[row], 3)}`);
  element(parent, "p", `${level.name} ${value} ± ${error} ${level.unit}`);
  if (values.major[row] > 0) element(parent, "p", `FWHM ${angleText(values.major[row])} × ${angleText(values.minor[row])}, before the beam`);
  const place = `${sexagesimal(values.ra[row], values.dec[row])} ± ${angleText(values.position_err[row])} `;
  addSimbadLink(element(parent, "p", place), catalogue, pictures, row);
  for (const flag of flagsOf(catalogue, row)) {
    const line = element(parent, "p");
    element(line, "b", `${flag} `);
    element(line, "span", meanings[flag], { className: "small" });
  }
}

function addSimbadLink(parent, { values: { ra, dec, position_err: error } }, { fwhm }, row) {
  const query = new URLSearchParams({
    Coord: `${ra[row].toFixed(6)} ${dec[row] < 0 ? "" : "+"}${dec[row].toFixed(6)}`,
    CooFrame: "ICRS",
    Radius: Math.max(3 * error[row] || 0, fwhm / ARCMIN / 4).toPrecision(2),
    "Radius.unit": "arcmin",
  });
  return element(parent, "a", "SIMBAD", { href: `https://simbad.cds.unistra.fr/simbad/sim-coo?${query}`, target: "_blank", rel: "noreferrer" });
}
