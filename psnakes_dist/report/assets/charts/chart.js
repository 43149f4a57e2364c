// A chart in SVG, from a record like those of charts/chart.py. Its colours are the theme's.

const CHART = { width: 380, left: 46, right: 14, top: 8, bottom: 20 };
const TICK_ROOM = { x: 48, y: 24 };  // pixels

function drawChart(parent, { title, x, y, series }, height = 210) {
  const figure = element(parent, "figure", "", { className: "chart" }), caption = element(figure, "figcaption");
  element(caption, "b", title);
  const legend = element(caption, "div", "", { className: "legend" });
  for (const { label, colour } of series.filter((own) => own.label)) {
    const entry = element(legend, "span");
    element(entry, "i").style.color = `var(--${colour})`;
    entry.append(label);
  }
  element(figure, "p", y.label);
  const picture = drawn(figure, "svg", { viewBox: `0 0 ${CHART.width} ${height}`, role: "img", "aria-label": title });
  element(figure, "p", x.label);

  const numbers = (values = []) => values.map((value) => value ?? NaN);
  series = series.map((own) => ({ ...own, x: numbers(own.x), y: numbers(own.y), errors: numbers(own.errors) }));
  const reached = series.flatMap((own) => own.y.flatMap((value, at) => [value - (own.errors[at] || 0), value + (own.errors[at] || 0)]));
  const across = new Axis(x, series.flatMap((own) => own.x), CHART.left, CHART.width - CHART.right);
  const up = new Axis(y, reached, height - CHART.bottom, CHART.top);
  drawAxes(picture, across, up, x.ticks);
  // An svg within an svg clips what lies beyond the axes.
  const box = { x: across.start, y: up.end, width: across.end - across.start, height: up.start - up.end };
  const inside = drawn(picture, "svg", { ...box, viewBox: Object.values(box).join(" ") });
  for (const own of series) drawSeries(drawn(inside, "g", { style: `color: var(--${own.colour})` }), own, across, up);
  return figure;
}

function drawAxes(picture, across, up, ticks = across.ticks(TICK_ROOM.x)) {
  for (const value of up.ticks(TICK_ROOM.y)) {
    drawn(picture, "path", { class: value ? "grid" : "zero", d: `M${across.start},${up.at(value)}H${across.end}` });
    drawn(picture, "text", { x: across.start - 4, y: up.at(value) + 4, "text-anchor": "end" }).textContent = tickText(value);
  }
  for (const value of ticks) {
    drawn(picture, "path", { class: "grid", d: `M${across.at(value)},${up.start}V${up.end}` });
    drawn(picture, "text", { x: across.at(value), y: up.start + 15, "text-anchor": "middle" }).textContent = tickText(value);
  }
}

function drawSeries(group, { kind, x, y, errors }, across, up) {
  // Zero and less lie below a logarithmic axis.
  const height = (value) => clamped(Number.isNaN(up.at(value)) ? Infinity : up.at(value), -1000, 1000).toFixed(1);
  const width = (at) => across.at(x[at]).toFixed(1);
  const known = [...y.keys()].filter((at) => Number.isFinite(across.at(x[at]) + up.at(y[at])));
  const path = (name, pieces) => pieces.length && drawn(group, "path", { class: name, d: pieces.join("") });
  if (kind === "line") {
    path(kind, known.map((at, number) => `${known[number - 1] === at - 1 ? "L" : "M"}${width(at)},${height(y[at])}`));
  } else if (kind === "steps") {
    path(kind, known.map((at) => `M${width(at)},${up.start}V${height(y[at])}H${width(at + 1)}V${up.start}Z`));
  } else if (kind === "bars") {
    path(kind, known.map((at) => `M${width(at)},${height(0)}V${height(y[at])}`));
  } else {
    path("errors", known.filter((at) => errors[at]).map((at) => `M${width(at)},${height(y[at] - errors[at])}V${height(y[at] + errors[at])}`));
    path(kind, known.map((at) => `M${width(at)},${height(y[at])}h0.01`));
  }
}

function drawn(parent, tag, attributes) {
  const child = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
  return child;
}
