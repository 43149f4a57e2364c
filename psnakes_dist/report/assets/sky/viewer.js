// The sky: a layer, a grid and the sources, as the controls ask for them.

class Viewer {
  // Whoever keeps the rows sets `onChoice`, which hears of a source that is chosen here.
  constructor(pictures, catalogue) {
    const canvas = byId("sky"), form = byId("controls"), controls = form.elements;
    Object.assign(this, { pictures, canvas, controls, onChoice() {}, markers: new Markers(catalogue, pictures.fwhm) });
    controls.frame.value = pictures.isField ? "icrs" : "galactic";
    for (const radio of controls.layer) radio.disabled = !pictures.has(Number(radio.value));
    const camera = this.camera = new Camera(pictures, canvas, this.frame, () => this.repaint());
    camera.reset();
    listenToPointer(canvas, this);
    listenToKeys(canvas, this);
    controls.closer.addEventListener("click", () => camera.zoom(2));
    controls.farther.addEventListener("click", () => camera.zoom(0.5));
    controls.whole.addEventListener("click", () => camera.reset());
    form.addEventListener("input", ({ target }) => target === controls.place || this.heedControls());
    form.addEventListener("submit", (event) => {
      const place = positionOf(controls.place.value, pictures.galactic);
      event.preventDefault();
      if (place) this.goTo(place);
      else this.say(POSITION_EXAMPLE);
    });
    new ResizeObserver(() => camera.refit()).observe(canvas);
  }

  get frame() {
    return this.controls.frame.value === "icrs" ? ICRS : this.pictures.galactic;
  }

  get layer() {
    return Number(this.controls.layer.value);
  }

  restore({ layer }) {
    const number = LAYER_NAMES.indexOf(layer);
    this.controls.layer.value = number >= 0 && this.pictures.has(number) ? number : MAP;
    this.heedControls();
  }

  heedControls() {
    this.camera.frame = this.frame;
    this.camera.look();
    this.readOut(this.pointedAt);
    writeAddress({ layer: this.layer === MAP ? "" : LAYER_NAMES[this.layer] });
  }

  showRows(rows) {
    this.markers.rows = Uint32Array.from(rows).sort();  // the most probable first
    this.redraw();
  }

  select(row, goThere) {
    this.markers.chosen = row;
    if (goThere) this.camera.approach(this.markers.vectors[row], this.markers.majorOf(row));
    this.say("");
    this.redraw();
  }

  pick(x, y, reach) {
    const row = this.controls.sources.checked ? this.markers.nearestInView(this.camera.view, x, y, reach) : -1;
    if (row >= 0) this.onChoice(row);
  }

  // Choose the source in view that comes so many steps after the chosen one.
  step(steps) {
    const rows = this.markers.inView(this.camera.view).map(({ row }) => row), place = rows.indexOf(this.markers.chosen);
    if (rows.length) this.onChoice(rows.at(place < 0 ? 0 : (place + steps) % rows.length));
  }

  // A source within a beam of the place is chosen.
  goTo(place) {
    const { pictures, markers } = this, row = markers.nearestTo(place);
    if (pictures.nearestTo(place) !== place) return this.say("That position is outside this map.");
    const apart = row < 0 ? Infinity : angleBetween(place, markers.vectors[row]);
    this.place = place;
    this.camera.approach(place);
    this.readOut(place);
    if (apart < Math.max(pictures.fwhm, markers.majorOf(row) / 2)) this.onChoice(row);
    const nearest = row < 0 ? "" : `The nearest source is ${markers.catalogue.values.name[row]}, ${angleText(apart / ARCMIN)} away.`;
    this.say(`${Number.isNaN(pictures.valueAt(MAP, place)) ? "The map has no data there. " : ""}${nearest}`);
  }

  readOut(vector) {
    this.pointedAt = vector;
    if (vector) writeReadout(byId("readout"), this.pictures, this.camera.view, this.layer, vector);
  }

  say(text, milliseconds = 12_000) {
    this.said = text;
    this.redraw();
    clearTimeout(this.silence);
    if (text) this.silence = setTimeout(() => this.say(""), milliseconds);
  }

  repaint() {
    this.image = null;
    this.redraw();
  }

  redraw() {
    this.frameRequest ??= requestAnimationFrame(() => {
      this.frameRequest = null;
      this.draw();
    });
  }

  draw() {
    const { canvas, controls, markers, layer, camera: { view } } = this, pen = canvas.getContext("2d");
    if (!this.image) {
      const scale = new Scale(this.pictures, layer, Number(controls.contrast.value));
      this.image = this.pictures.painted(view, layer, scale);
      scale.drawBar();
    }
    Object.assign(canvas, { width: view.width * devicePixelRatio, height: view.height * devicePixelRatio });
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.drawImage(this.image, 0, 0);
    if (controls.grid.checked) drawGrid(pen, view);
    const isCrowded = controls.sources.checked && markers.draw(pen, view, layer === RESIDUAL ? ON_PALE : ON_DARK);
    markers.drawChosen(pen, view);
    if (this.place) drawCross(pen, view.toScreen(this.place));
    if (canvas.matches(":focus-visible")) drawCross(pen, [view.width / 2, view.height / 2]);
    const notice = this.said || (isCrowded ? `Only the ${MOST_DRAWN} most probable in view are drawn.` : "");
    if (byId("notice").textContent !== notice) byId("notice").textContent = notice;
  }
}
