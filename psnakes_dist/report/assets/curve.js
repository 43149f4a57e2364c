// One row's flux against time, in each band.

const CURVE = { width: 640, height: 190, left: 52, right: 12, top: 10, bottom: 32 };

async function loadCurves({ curves }) {
  return curves && { ...curves, starts: await unpacked(curves.starts, Uint32Array), points: await unpacked(curves.points, Float32Array) };
}

function drawCurve(parent, curves, row, probability) {
  const points = [];
  for (let at = curves.starts[row]; at < curves.starts[row + 1]; at++) {
    const [days, flux, error, band] = curves.points.subarray(4 * at, 4 * at + 4);
    points.push({ mjd: curves.first + days, flux, error, band });
  }
  parent.replaceChildren();
  if (!points.length) {
    element(parent, "p", "This page has no light curve for this row. See lightcurves.fits.").className = "small";
    return;
  }
  const figure = element(parent, "figure"), fluxes = points.map(({ flux }) => flux);
  const range = `${rounded(Math.min(...fluxes), -3)} to ${rounded(Math.max(...fluxes), -3)} ${curves.unit}`;
  plotCurve(newPlot(figure, CURVE, `Light curve of ${points.length} points, from ${range}`), points, curves);
  const caption = element(figure, "figcaption", `${points.length} points; probability of varying ${rounded(probability, 3)}. `);
  curves.bands.forEach((label, band) => { element(caption, "b", `${label} `).style.color = INK[band % INK.length]; });
}

function plotCurve(pen, points, { first, last, unit }) {
  const { width, height, left, right, top, bottom } = CURVE;
  // A point with a huge error must not flatten the rest.
  const usual = points.map(({ error }) => error).sort((one, other) => one - other)[points.length >> 1];
  const ends = points.filter(({ error }) => error < 5 * usual).flatMap(({ flux, error }) => [flux - error, flux + error]);
  const [low, high] = [Math.min(0, ...ends), Math.max(0, ...ends)], margin = 0.03 * (last - first) || 1;
  const x = (mjd) => left + (width - left - right) * (mjd - first + margin) / (last - first + 2 * margin);
  const y = (flux) => height - bottom - (height - top - bottom) * Math.min(Math.max((flux - low) / (high - low), 0), 1);
  for (const flux of evenTicks(low, high)) {
    drawLine(pen, flux ? "#e9ebef" : "#8a8f98", [left, y(flux)], [width - right, y(flux)]);
    pen.fillText(rounded(flux, -4), left - 4, y(flux));
  }
  pen.textAlign = "center";
  for (const mjd of evenTicks(first - margin, last + margin)) pen.fillText(rounded(mjd, -9), x(mjd), height - bottom + 10);
  pen.fillText(`${unit || "Peak"} against MJD`, (left + width - right) / 2, height - 7);
  for (const { mjd, flux, error, band } of points) drawPoint(pen, INK[band % INK.length], x(mjd), y(flux), y(flux - error), y(flux + error));
}

// Three to seven round numbers within a range.
function evenTicks(low, high) {
  const decade = 10 ** Math.floor(Math.log10((high - low) / 7));
  const step = decade * [1, 2, 5, 10].find((own) => (high - low) / (own * decade) <= 7), from = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - from + 1 }, (_, at) => (from + at) * step);
}
