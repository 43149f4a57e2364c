// Small pictures of one row: the map, the model, what is left, and the S/N.

const BLANK = -128, STAMP_PIXELS = 136;

function drawStamps(parent, catalogue, row, unit) {
  const { side, steps, images } = catalogue.stamps, area = side * side;
  const [pixel, step, snrStep] = steps.subarray(3 * row, 3 * row + 3);
  const [model, residual, snr] = [step, step, snrStep].map((size, layer) => {
    const start = (layer * catalogue.length + row) * area;
    return Float64Array.from(images.subarray(start, start + area), (count) => (count === BLANK ? NaN : count * size));
  });
  const map = model.map((value, at) => value + residual[at]);
  const largest = (...stamps) => Math.max(...stamps.flatMap((stamp) => [...stamp].map((value) => Math.abs(value) || 0)));
  const [limit, snrLimit] = [largest(map, model, residual), largest(snr)];
  const outline = outlineOf(catalogue.values, row)
    .map((offsets) => offsets.map((arcmin) => STAMP_PIXELS * (0.5 - arcmin / (pixel * side))));
  parent.replaceChildren();
  if (limit) {
    addStamp(parent, "Map", map, limit, outline);
    addStamp(parent, "Model", model, limit, []);
    addStamp(parent, "Residual", residual, limit, []);
  }
  if (snrLimit) addStamp(parent, "S/N", snr, snrLimit, []);
  const scales = [limit && `±${rounded(limit, -2)} ${unit}`.trim(), snrLimit && `S/N ±${rounded(snrLimit, -2)}`];
  element(parent, "p", limit || snrLimit
    ? `${angleText(pixel * side)} across. Blue to red: ${scales.filter(Boolean).join("; ")}.`
    : "The run folder has lost this row's patch.", { className: "small" });
}

function addStamp(parent, label, values, limit, outline) {
  const figure = element(parent, "figure"), canvas = element(figure, "canvas"), side = Math.sqrt(values.length);
  const pen = Object.assign(canvas, { width: STAMP_PIXELS, height: STAMP_PIXELS }).getContext("2d");
  const edge = (index) => Math.round(index * STAMP_PIXELS / side);
  values.forEach((value, at) => {
    const [x, y] = [at % side, Math.floor(at / side)];
    pen.fillStyle = `rgb(${Number.isNaN(value) ? NO_DATA_COLOUR : colourAt(BLUE_TO_RED, 0.5 + value / (2 * limit))})`;
    pen.fillRect(edge(x), edge(y), edge(x + 1) - edge(x), edge(y + 1) - edge(y));
  });
  for (const point of outline) pen.lineTo(...point);
  Object.assign(pen, { strokeStyle: "#ffe14d", lineWidth: 1.5 }).stroke();
  element(figure, "figcaption", label);
}
