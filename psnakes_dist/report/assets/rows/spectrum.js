// One row in several bands: its fluxes against frequency, and its stamp in each.

// `bands` are [label, GHz], in the order of the maps.
function drawSpectrum(parent, catalogue, row, bands) {
  const { values, stamps } = catalogue, area = stamps.side ** 2;
  const points = bands
    .map(([label, ghz], at) => ({ ghz, at, flux: values[`flux_${label}`][row], error: values[`flux_${label}_err`][row] }))
    .filter(({ flux }) => !Number.isNaN(flux))
    .sort((one, other) => one.ghz - other.ghz);
  const [x, y, errors] = ["ghz", "flux", "error"].map((name) => points.map((point) => point[name]));
  const index = values.spectral_index?.[row] ?? NaN;
  parent.replaceChildren();
  drawChart(parent, {
    title: Number.isNaN(index) ? "Flux in each band"
      : `Index ${rounded(index, 2)} ± ${rounded(values.spectral_index_err[row], 2)}; `
        + `probability of being dusty ${rounded(values.dusty_probability[row], 2)}`,
    x: { label: "GHz", log: true, ticks: x.length < 7 ? x : undefined },
    y: { label: "mJy", soft: 2 * Math.min(...errors) },
    series: [{ kind: "line", x, y, colour: "pale" }, { kind: "points", x, y, errors, colour: "blue" }],
  }, 140);
  const holder = element(parent, "div", "", { className: "stamps" });
  for (const { ghz, at, flux, error } of stamps.bands ? points : []) {
    const number = row * bands.length + at;
    const counts = Float64Array.from(stamps.bands.subarray(number * area, (number + 1) * area), (count) => (count === BLANK ? NaN : count));
    const limit = Math.max(1, ...counts.map((count) => Math.abs(count) || 0));
    const across = angleText(Number((stamps.bandPixels[number] * stamps.side).toPrecision(2)));
    addStamp(holder, `${ghz} GHz, ${across}\n${rounded(flux, -3)} ± ${rounded(error, -2)}`, counts, limit, []);
  }
}
