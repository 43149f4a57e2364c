// The sources on the sky.

const MOST_DRAWN = 4000, NEAR = 12;  // pixels within which a click is on a source
const ON_DARK = ["#39ff88", "#ffa53d"], ON_PALE = ["#00803a", "#a85400"];  // plain, and flagged
const CHOSEN = "#ff4fd8";

class Markers {
  constructor(catalogue, fwhm) {
    const { ra, dec } = catalogue.values;
    Object.assign(this, { catalogue, fwhm, rows: [], chosen: -1 });
    this.vectors = Array.from(ra, (_, row) => directionOf(ICRS, ra[row], dec[row]));
  }

  // In radians.
  majorOf(row) {
    return (this.catalogue.values.major[row] || 0) * ARCMIN;
  }

  // The most probable of the listed rows, each with its place and its radius in pixels.
  inView(view) {
    const spacing = Math.sqrt(view.width * view.height / this.rows.length);  // many must not hide the sky
    const radius = Math.max(1.2 * this.fwhm / view.scale, clamped(spacing / 6, 2, 4)), found = [];
    for (const row of this.rows) {
      const [x, y] = view.toScreen(this.vectors[row]);
      if (view.shows([x, y], radius) && found.push({ row, x, y, radius }) === MOST_DRAWN) break;
    }
    return found;
  }

  // The one of those that is nearest to a pixel, if any is within `reach` or has the pixel inside it.
  nearestInView(view, x, y, reach = NEAR) {
    const distance = (source) => Math.hypot(source.x - x, source.y - y);
    const hits = this.inView(view).filter((source) => distance(source) < Math.max(reach, source.radius));
    return hits.length ? hits.reduce((a, b) => (distance(a) <= distance(b) ? a : b)).row : -1;
  }

  // Of all the rows, listed or not.
  nearestTo(vector) {
    return this.vectors.reduce((best, own, row) => (best < 0 || dot(own, vector) > dot(this.vectors[best], vector) ? row : best), -1);
  }

  // Returns whether some were left out.
  draw(pen, view, [plain, flagged]) {
    const { values, flags } = this.catalogue, shown = this.inView(view);
    for (const { row, x, y, radius } of shown) {
      pen.beginPath();
      pen.strokeStyle = values.flags[row] & ~flags.BLENDED ? flagged : plain;
      pen.lineWidth = radius > 4 ? 1.4 : 0.9;
      if (this.majorOf(row) / 2 / view.scale > Math.max(radius / 2, 4)) {
        const axes = axesAt(ICRS, this.vectors[row]);
        view.trace(pen, outlineOf(values, row).map(([east, north]) => {
          const length = Math.hypot(east * ARCMIN, north * ARCMIN, 1);
          return outOf(axes, [east * ARCMIN / length, north * ARCMIN / length, 1 / length]);
        }));
      } else {
        pen.arc(x, y, radius, 0, 2 * Math.PI);
      }
      pen.stroke();
    }
    return shown.length === MOST_DRAWN;
  }

  drawChosen(pen, view) {
    if (this.chosen < 0) return;
    const [x, y] = view.toScreen(this.vectors[this.chosen]);
    const half = Math.max(1.2 * this.fwhm, 0.7 * this.majorOf(this.chosen)) / view.scale + 7;
    Object.assign(pen, { strokeStyle: CHOSEN, lineWidth: 2 }).strokeRect(x - half, y - half, 2 * half, 2 * half);
  }
}

// Four ticks about a pixel, which leave the pixel itself to be seen.
function drawCross(pen, [x, y]) {
  pen.beginPath();
  for (const [across, up] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) {
    pen.moveTo(x + 5 * across, y + 5 * up);
    pen.lineTo(x + 14 * across, y + 14 * up);
  }
  Object.assign(pen, { strokeStyle: "#22d3ff", lineWidth: 2 }).stroke();
}
