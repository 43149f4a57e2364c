// One row in several bands: its fluxes against frequency, and its stamp in each.

const PLOT = { width: 320, height: 170, left: 46, right: 12, top: 10, bottom: 32 };

// `bands` are [label, GHz], in the order of the maps.
function drawSpectrum(parent, catalogue, row, bands) {
  const { values, stamps } = catalogue, area = stamps.side ** 2;
  const points = bands
    .map(([label, ghz], at) => ({ ghz, at, flux: values[`flux_${label}`][row], error: values[`flux_${label}_err`][row] }))
    .filter(({ flux }) => !Number.isNaN(flux))
    .sort((one, other) => one.ghz - other.ghz);
  parent.replaceChildren();
  const figure = element(parent, "figure");
  plotFluxes(figure, points);
  const index = values.spectral_index?.[row] ?? NaN;
  element(figure, "figcaption", Number.isNaN(index) ? "Flux in each band"
    : `Index ${rounded(index, 2)} ± ${rounded(values.spectral_index_err[row], 2)}; `
      + `probability of being dusty ${rounded(values.dusty_probability[row], 2)}`);
  for (const { ghz, at, flux, error } of stamps.bands ? points : []) {
    const number = row * bands.length + at;
    const counts = Float64Array.from(stamps.bands.subarray(number * area, (number + 1) * area), (count) => (count === BLANK ? NaN : count));
    const limit = Math.max(1, ...counts.map((count) => Math.abs(count) || 0));
    const across = rounded(stamps.bandPixels[number] * stamps.side, -2);
    addStamp(parent, `${ghz} GHz, ${across}′\n${rounded(flux, -3)} ± ${rounded(error, -2)} mJy`, counts, limit, []);
  }
}

// The axis of flux is linear within the least error, and logarithmic beyond, to either side.
function plotFluxes(figure, points) {
  const { width, height, left, right, top, bottom } = PLOT;
  const pen = newPlot(figure, PLOT, points.map(({ ghz, flux }) => `${rounded(flux, -3)} mJy at ${ghz} GHz`).join(", "));
  const unit = 2 * Math.min(...points.map(({ error }) => error)), level = (flux) => Math.asinh(flux / unit);
  const ends = points.flatMap(({ flux, error }) => [level(flux - error), level(flux + error)]);
  const [low, high] = [Math.min(...ends) - 0.3, Math.max(...ends) + 0.3];
  const [first, last] = [Math.log(points[0].ghz) - 0.12, Math.log(points.at(-1).ghz) + 0.12];
  const x = (ghz) => left + (width - left - right) * (Math.log(ghz) - first) / (last - first);
  const y = (flux) => height - bottom - (height - top - bottom) * (level(flux) - low) / (high - low);
  for (const flux of fluxTicks(y)) {
    drawLine(pen, flux ? "#e9ebef" : "#8a8f98", [left, y(flux)], [width - right, y(flux)]);
    pen.fillText(rounded(flux, -2), left - 4, y(flux));
  }
  pen.textAlign = "center";
  pen.fillText("mJy against GHz", (left + width - right) / 2, height - 7);
  let taken = -Infinity;
  for (const { ghz } of points) {
    if (x(ghz) > taken + 26) pen.fillText(ghz, (taken = x(ghz)), height - bottom + 10);
  }
  drawLine(pen, "#a9c1dd", ...points.map(({ ghz, flux }) => [x(ghz), y(flux)]));
  for (const { ghz, flux, error } of points) drawPoint(pen, INK[0], x(ghz), y(flux), y(flux - error), y(flux + error));
}

// Round fluxes that fall within the plot, the roundest first, with room between them.
function fluxTicks(y) {
  const decades = Array.from({ length: 19 }, (_, at) => 10 ** (9 - at)), ticks = [];
  for (const flux of [0, ...[1, 3, 2, 5, 7, 1.5].flatMap((step) => decades.flatMap((own) => [step * own, -step * own]))]) {
    const fits = y(flux) > PLOT.top && y(flux) < PLOT.height - PLOT.bottom;
    if (fits && ticks.every((other) => Math.abs(y(other) - y(flux)) > 18)) ticks.push(flux);
  }
  return ticks;
}
