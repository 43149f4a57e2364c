// Lines of longitude and latitude, with their values.

function drawGrid(pen, view) {
  const [[west, east], [south, north]] = visibleAngles(view);
  const along = (low, high) => Array.from({ length: 121 }, (_, at) => low + (high - low) * at / 120);
  const labels = [];
  pen.beginPath();
  for (const [lon, text] of roundValues(west, east, 8, (value) => (value + 720) % 360)) {
    const line = along(south, north).map((lat) => directionOf(view.frame, lon, lat));
    view.trace(pen, line);
    // At the lower edge; but on the equator where the lines meet in a pole.
    labels.push([text, east - west < 360 ? line : line.slice(south < -89 && north < 89 ? 90 : north > 89 && south > -89 ? 30 : 60)]);
  }
  for (const [lat, text] of roundValues(south, north, 6, (value) => value)) {
    if (Math.abs(lat) >= 90) continue;
    const line = along(east, west).map((lon) => directionOf(view.frame, lon, lat));
    view.trace(pen, line);
    labels.push([lat > 0 ? `+${text}` : text, line.slice(1)]);
  }
  Object.assign(pen, { strokeStyle: "#9fd8ff70", lineWidth: 1 });
  pen.stroke();
  Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: "#fff", strokeStyle: "#000", lineWidth: 2.5 });
  for (const [text, line] of labels) {
    const place = line.map((vector) => view.toScreen(vector)).find((point) => view.shows(point, -6));
    if (!place) continue;
    const [x, y] = [Math.min(place[0] + 3, view.width - 50), Math.max(place[1] - 3, 12)];
    pen.strokeText(text, x, y);
    pen.fillText(text, x, y);
  }
}

// The ranges of longitude and of latitude, with a margin.
function visibleAngles(view) {
  const [middle] = anglesOf(view.frame, view.centre);
  const [turns, lats] = [[], []];
  for (let at = 0; at < 121; at++) {
    const vector = view.toSky(view.width * (at % 11) / 10, view.height * Math.floor(at / 11) / 10);
    if (!vector) return [[middle - 180, middle + 180], [-90, 90]];
    const [lon, lat] = anglesOf(view.frame, vector);
    turns.push((lon - middle + 540) % 360 - 180);
    lats.push(lat);
  }
  const poles = [-90, 90].filter((lat) => view.shows(view.toScreen(directionOf(view.frame, 0, lat))));
  const reach = poles.length ? 180 : Math.min(1.02 * Math.max(...turns.map(Math.abs)), 180);
  return [[middle - reach, middle + reach], [Math.min(...lats, ...poles), Math.max(...lats, ...poles)]];
}

// About `count` values from `low` up to `high`, each with the text of `named(value)`.
function roundValues(low, high, count, named) {
  const wanted = (high - low) / count, decade = 10 ** Math.floor(Math.log10(wanted));
  const step = wanted > 10 ? [15, 30, 45].find((size) => size >= wanted - 1e-6)
    : decade * [1, 2, 5, 10].find((size) => size * decade >= wanted);
  const decimals = Math.max(-Math.floor(Math.log10(step) + 1e-9), 0);
  const values = [];
  for (let at = Math.ceil(low / step); at * step < high; at++) {
    values.push([at * step, `${named(at * step).toFixed(decimals)}°`]);
  }
  return values;
}
