// Where the sky is looked at, and how closely: never off the map, nor so near that it shows nothing.

// The shorter side of the view spans at least so many beams, and so many of the picture's pixels.
const FEWEST_BEAMS = 8, FEWEST_PIXELS = 24;
const BEYOND_A_FIELD = 1.3;  // times its own size, which leaves room to turn it into another frame

class Camera {
  // `onMove` hears of each new view.
  constructor(pictures, canvas, frame, onMove) {
    Object.assign(this, { pictures, canvas, frame, onMove });
  }

  get size() {
    return [Math.max(this.canvas.clientWidth, 1), Math.max(this.canvas.clientHeight, 1)];
  }

  // The radians in a pixel, when a rectangle of so many radians fills the view.
  scaleFor(width, height) {
    return 1.02 * Math.max(width / this.size[0], height / this.size[1]);
  }

  look(centre = this.view.centre, scale = this.view.scale) {
    const { pictures } = this, whole = this.scaleFor(...pictures.extent.slice(1));
    const finest = Math.max(FEWEST_BEAMS * pictures.fwhm, FEWEST_PIXELS * pictures.pixel) / Math.min(...this.size);
    scale = clamped(scale, Math.min(finest, whole), whole * (pictures.isField ? BEYOND_A_FIELD : 1));
    this.view = new View(this.frame, pictures.nearestTo(centre), scale, ...this.size);
    this.isWhole = Math.abs(scale / whole - 1) < 1e-6;
    this.onMove();
  }

  reset() {
    const [centre, ...sides] = this.pictures.extent;
    this.look(centre, this.scaleFor(...sides));
  }

  // After the canvas has changed its size.
  refit() {
    this.look(undefined, this.isWhole ? this.scaleFor(...this.pictures.extent.slice(1)) : undefined);
  }

  // The centre moves to what is now this many pixels from it.
  move(x, y) {
    const { view } = this;
    this.look(view.toSky(view.width / 2 + x, view.height / 2 + y) ?? view.centre);
  }

  // The place at pixel (x, y) stays there. Zooming out of a wide view would turn it, so that holds its centre.
  zoom(factor, x = this.view.width / 2, y = this.view.height / 2) {
    const before = this.view;
    this.look(undefined, before.scale / factor);
    const share = factor > 1 || before.width * before.scale < 2 ? before.scale / this.view.scale - 1 : 0;
    if (share) this.move((x - before.width / 2) * share, (y - before.height / 2) * share);
  }

  // To a place, and close enough to see something that is so many radians wide.
  approach(vector, width = 0) {
    const { fwhm, pixel } = this.pictures;
    this.look(vector, Math.min(this.view.scale, Math.max(fwhm / 14, width / 70, pixel / 6)));
  }
}
