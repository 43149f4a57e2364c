// The sky, to be dragged and zoomed, with the sources on it.

const MOST_DRAWN = 4000, NEAR = 12;  // pixels within which a click is on a source
const PLAIN = "#39ff88", FLAGGED = "#ffa53d", CHOSEN = "#ff4fd8";

class Viewer {
  constructor(pictures, catalogue, onChoice) {
    Object.assign(this, { pictures, catalogue, onChoice, rows: [], drawn: [], chosen: -1 });
    this.canvas = document.getElementById("sky");
    this.controls = document.getElementById("controls").elements;
    this.controls.frame.value = pictures.isField ? "icrs" : "galactic";
    const { ra, dec } = catalogue.values;
    this.vectors = Array.from(ra, (_, row) => directionOf(ICRS, ra[row], dec[row]));
    for (const radio of this.controls.layer) radio.disabled = !pictures.has(Number(radio.value));
    this.listen();
    this.reset();
  }

  get frame() {
    return this.controls.frame.value === "icrs" ? ICRS : this.pictures.galactic;
  }

  look(centre = this.view.centre, scale = this.view.scale) {
    const [width, height] = [this.canvas.clientWidth || 800, this.canvas.clientHeight || 400];
    const widest = Math.max(5.8 / width, 2.9 / height);
    scale = Math.min(Math.max(scale, Math.min(this.pictures.pixel, this.pictures.fwhm) / 60), widest);
    this.view = new View(this.frame, centre, scale, width, height);
    this.image = null;
    this.redraw();
  }

  reset() {
    const [centre, width, height] = this.pictures.extent;
    this.look(centre, 1.02 * Math.max(width / this.canvas.clientWidth, height / this.canvas.clientHeight));
  }

  // The centre moves to what is now this many pixels from it.
  move(x, y, zoom = 1) {
    const { view } = this;
    this.look(view.toSky(view.width / 2 + x, view.height / 2 + y) ?? view.centre, view.scale / zoom);
  }

  showRows(rows) {
    this.rows = Uint32Array.from(rows).sort();  // the most probable first
    this.redraw();
  }

  select(row, goThere) {
    this.chosen = row;
    const scale = Math.max(this.pictures.fwhm / 20, this.majorOf(row) / 90, this.pictures.pixel / 8);
    if (goThere) this.look(this.vectors[row], Math.min(this.view.scale, scale));
    this.redraw();
  }

  // In radians.
  majorOf(row) {
    return (this.catalogue.values.major[row] || 0) * DEGREE / 60;
  }

  listen() {
    const { canvas, controls } = this;
    const on = (target, type, action) => target.addEventListener(type, action, { passive: false });
    let grip = null;
    on(canvas, "pointerdown", (event) => {
      grip = { x: event.offsetX, y: event.offsetY, moved: false };
      canvas.setPointerCapture(event.pointerId);
    });
    on(canvas, "pointermove", ({ offsetX: x, offsetY: y }) => {
      if (grip && (grip.moved || Math.hypot(x - grip.x, y - grip.y) > 3)) {
        this.move(grip.x - x, grip.y - y);
        grip = { x, y, moved: true };
      }
      this.readOut(x, y);
    });
    on(canvas, "pointerup", ({ offsetX, offsetY }) => {
      if (grip && !grip.moved) this.pick(offsetX, offsetY);
      grip = null;
    });
    on(canvas, "pointercancel", () => { grip = null; });
    on(canvas, "wheel", (event) => {
      event.preventDefault();
      const zoom = Math.exp(-Math.max(Math.min(event.deltaY * (event.deltaMode ? 30 : 1), 300), -300) / 350);
      const { width, height } = this.view, share = zoom > 1 || width * this.view.scale < 2 ? 1 - 1 / zoom : 0;
      this.move((event.offsetX - width / 2) * share, (event.offsetY - height / 2) * share, zoom);
    });
    on(canvas, "keydown", (event) => {
      const step = {
        ArrowLeft: [-60, 0], ArrowRight: [60, 0], ArrowUp: [0, -60], ArrowDown: [0, 60], "+": [0, 0, 2], "-": [0, 0, 0.5],
      }[event.key];
      if (!step) return;
      event.preventDefault();
      this.move(...step);
    });
    on(controls.closer, "click", () => this.move(0, 0, 2));
    on(controls.farther, "click", () => this.move(0, 0, 0.5));
    on(controls.whole, "click", () => this.reset());
    on(controls.frame.form, "input", () => this.look());
    on(window, "resize", () => this.look());
  }

  pick(x, y) {
    const distance = (source) => Math.hypot(source.x - x, source.y - y);
    const hits = this.drawn.filter((source) => distance(source) < Math.max(NEAR, source.radius));
    if (hits.length) this.onChoice(hits.reduce((a, b) => (distance(a) <= distance(b) ? a : b)).row);
  }

  readOut(x, y) {
    const vector = this.view.toSky(x, y), { pictures } = this;
    const decimals = Math.max(Math.ceil(-Math.log10(this.view.scale / DEGREE)), 1);
    const angles = (frame) => anglesOf(frame, vector).map((angle) => `${angle.toFixed(decimals)}°`).join(", ");
    const values = [[MAP, "map"], [SNR, "S/N"], [DEPTH, "depth"]].map(([layer, name]) => {
      const text = vector && rounded(pictures.valueAt(layer, vector), layer === SNR ? 1 : -3);
      return text && `${name} ${text} ${pictures.units[layer]}`.trim();
    });
    document.getElementById("readout").textContent = vector
      ? [`RA, Dec ${angles(ICRS)}`, `l, b ${angles(pictures.galactic)}`, ...values].filter(Boolean).join(" · ")
      : "";
  }

  redraw() {
    this.frameRequest ??= requestAnimationFrame(() => {
      this.frameRequest = null;
      this.draw();
    });
  }

  draw() {
    const { canvas, controls, view } = this, pen = canvas.getContext("2d");
    const [layer, contrast] = [Number(controls.layer.value), Number(controls.contrast.value)];
    Object.assign(canvas, { width: view.width, height: view.height });
    this.image ??= this.pictures.paint(pen, view, layer, contrast);
    pen.putImageData(this.image, 0, 0);
    if (controls.grid.checked) drawGrid(pen, view);
    this.drawn = controls.sources.checked ? this.visibleSources() : [];
    this.drawSources(pen);
    this.drawScale(layer, contrast);
  }

  visibleSources() {
    const { view } = this, found = [];
    const radius = Math.max(1.2 * this.pictures.fwhm / view.scale, this.rows.length > 1000 ? 2 : 4);
    for (const row of this.rows) {
      const [x, y] = view.toScreen(this.vectors[row]);
      if (view.shows([x, y], radius) && found.push({ row, x, y, radius }) === MOST_DRAWN) break;
    }
    return found;
  }

  drawSources(pen) {
    const { values, flags } = this.catalogue, { view } = this;
    for (const { row, x, y, radius } of this.drawn) {
      pen.beginPath();
      pen.strokeStyle = values.flags[row] & ~flags.BLENDED ? FLAGGED : PLAIN;
      pen.lineWidth = radius > 4 ? 1.4 : 0.9;
      if (this.majorOf(row) / 2 / view.scale > Math.max(radius / 2, 4)) {
        const axes = axesAt(ICRS, this.vectors[row]), arcmin = DEGREE / 60;
        view.trace(pen, outlineOf(values, row).map(([east, north]) => {
          const length = Math.hypot(east * arcmin, north * arcmin, 1);
          return outOf(axes, [east * arcmin / length, north * arcmin / length, 1 / length]);
        }));
      } else {
        pen.arc(x, y, radius, 0, 2 * Math.PI);
      }
      pen.stroke();
    }
    if (this.chosen >= 0) {
      const [x, y] = view.toScreen(this.vectors[this.chosen]);
      const half = Math.max(1.2 * this.pictures.fwhm, 0.7 * this.majorOf(this.chosen)) / view.scale + 7;
      Object.assign(pen, { strokeStyle: CHOSEN, lineWidth: 2 });
      pen.strokeRect(x - half, y - half, 2 * half, 2 * half);
    }
    document.getElementById("crowded").textContent =
      this.drawn.length === MOST_DRAWN ? `Only the ${MOST_DRAWN} most probable in view are drawn.` : "";
  }

  drawScale(layer, contrast) {
    const { pictures } = this, [low, high] = pictures.ends(layer, contrast);
    const colours = pictures.scaleOf(layer).map((colour) => `rgb(${colour})`);
    document.getElementById("bar").style.background = `linear-gradient(to right, ${colours})`;
    const ticks = document.getElementById("ticks"), levels = pictures.levels[layer];
    // Enough figures to tell the ends apart, on a map with a large mean.
    const span = Math.abs(levels[high] - levels[low]);
    const figures = 3 + Math.max(Math.floor(Math.log10(Math.abs(levels[high]) / span)) || 0, 0);
    ticks.replaceChildren();
    for (const share of [0, 0.25, 0.5, 0.75, 1]) {
      const value = rounded(levels[Math.round(low + share * (high - low))], -Math.min(figures, 9));
      element(ticks, "span", share < 1 ? value : `${value} ${pictures.units[layer]}`);
    }
  }
}
