// One row's flux against time, in each band.

const BAND_COLOURS = ["blue", "orange", "green", "purple", "grey"];

function drawCurve(parent, curves, row, probability) {
  const points = [];
  for (let at = curves.starts[row]; at < curves.starts[row + 1]; at++) {
    const [days, flux, error, band] = curves.points.subarray(4 * at, 4 * at + 4);
    points.push({ mjd: curves.first + days, flux, error, band });
  }
  parent.replaceChildren();
  if (!points.length) {
    element(parent, "p", "This page has no light curve for this row. See lightcurves.fits.", { className: "small" });
    return;
  }
  // A point with a huge error must not flatten the rest.
  const usual = points.map(({ error }) => error).sort((one, other) => one - other)[points.length >> 1];
  const ends = points.filter(({ error }) => error < 5 * usual).flatMap(({ flux, error }) => [flux - error, flux + error]);
  const margin = 0.03 * (curves.last - curves.first) || 1, fluxes = points.map(({ flux }) => flux);
  const series = (curves.bands.length ? curves.bands : [""]).map((label, band) => {
    const [x, y, errors] = ["mjd", "flux", "error"].map((name) => points.filter((own) => own.band === band).map((own) => own[name]));
    return { kind: points.length > 60 ? "dots" : "points", x, y, errors, label, colour: BAND_COLOURS[band % BAND_COLOURS.length] };
  });
  const chart = drawChart(parent, {
    title: `${points.length} points; probability of varying ${rounded(probability, 3)}`,
    x: { label: "MJD", low: curves.first - margin, high: curves.last + margin },
    y: { label: curves.unit || "peak", low: 1.05 * Math.min(0, ...ends), high: 1.05 * Math.max(0, ...ends) },
    series,
  }, 170);
  const range = `${rounded(Math.min(...fluxes), -3)} to ${rounded(Math.max(...fluxes), -3)} ${curves.unit}`;
  chart.querySelector("svg").setAttribute("aria-label", `Light curve of ${points.length} points, from ${range}`);
}
