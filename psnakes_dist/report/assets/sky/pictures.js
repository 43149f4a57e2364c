// The mosaic's layers: their values, and their pixels in a view.

const NO_DATA = 0, FAILED = 1, LOWEST = 2;
const MAP = 0, SNR = 1, RESIDUAL = 2, DEPTH = 3;
const LAYER_NAMES = ["map", "S/N", "residual", "depth"];

class Pictures {
  constructor(sky) {
    Object.assign(this, sky);
    this.ranks = this.layers.map((bytes) => {
      const below = new Float64Array(256);
      for (const byte of bytes) below[byte] += byte >= LOWEST;
      for (let byte = 1; byte < 256; byte++) below[byte] += below[byte - 1];
      return below;
    });
  }

  has(layer) {
    return this.ranks[layer][255] > 0;
  }

  // The middle of the picture, and its width and height in radians.
  get extent() {
    const sides = [this.shape[1] * this.pixel, this.shape[0] * this.pixel];
    const middle = this.corner.map((low, axis) => (this.isField ? low + sides[axis] / 2 : 0));
    return [outOf(this.axes, unhammer(...middle, [])), ...(this.isField ? sides : [5.7, 2.85])];
  }

  // The direction itself, or the nearest one within the picture's rectangle.
  nearestTo(vector) {
    if (!this.isField) return vector;
    const place = hammer(...within(this.axes, vector), []);
    const held = place.map((at, axis) => clamped(at, this.corner[axis], this.corner[axis] + this.shape[1 - axis] * this.pixel));
    const local = held.some((at, axis) => at !== place[axis]) && unhammer(...held, []);
    return local ? outOf(this.axes, local) : vector;
  }

  valueAt(layer, vector) {
    const place = hammer(...within(this.axes, vector), []);
    const [x, y] = place.map((at, axis) => Math.round((at - this.corner[axis]) / this.pixel));
    const byte = x >= 0 && x < this.shape[1] ? this.layers[layer][y * this.shape[1] + x] : NO_DATA;
    return byte >= LOWEST ? this.levels[layer][byte] : NaN;
  }

  // The value below which this share of a layer's pixels lie.
  quantile(layer, share) {
    const below = this.ranks[layer], wanted = Math.max(share * below[255], 1);
    return this.levels[layer][Math.max(below.findIndex((count) => count >= wanted), LOWEST)];
  }

  // A layer in a view, on a canvas of its own.
  painted(view, layer, scale) {
    const levels = this.levels[layer];
    // Four colours to a byte, since values are interpolated.
    const colours = Uint32Array.from({ length: 1024 }, (_, at) => {
      const [below, above] = [levels[at >> 2], levels[Math.min((at >> 2) + 1, 255)]];
      return opaque(scale.colourOf(below + (above - below) * (at % 4) / 4));
    });
    colours[4 * NO_DATA] = opaque(NO_DATA_COLOUR);
    colours[4 * FAILED] = opaque(FAILED_COLOUR);
    const image = new ImageData(view.width, view.height), pixels = new Uint32Array(image.data.buffer);
    const [east, north, out] = this.axes.map((axis) => within(view.axes, axis));
    const local = new Float64Array(3), place = new Float64Array(2), bytes = this.layers[layer];
    for (let y = 0, at = 0; y < view.height; y++) {
      for (let x = 0; x < view.width; x++, at++) {
        if (!unhammer((view.width / 2 - x - 0.5) * view.scale, (view.height / 2 - y - 0.5) * view.scale, local)) continue;
        hammer(dot(east, local), dot(north, local), dot(out, local), place);
        const byte = this.between(bytes, (place[0] - this.corner[0]) / this.pixel, (place[1] - this.corner[1]) / this.pixel);
        pixels[at] = colours[(4 * byte) | 0];
      }
    }
    const canvas = Object.assign(document.createElement("canvas"), { width: view.width, height: view.height });
    canvas.getContext("2d").putImageData(image, 0, 0);
    return canvas;
  }

  between(bytes, x, y) {
    const height = this.shape[0], width = this.shape[1];
    if (!(x > -0.5 && y > -0.5 && x < width - 0.5 && y < height - 0.5)) return NO_DATA;
    if (x >= 0 && y >= 0 && x < width - 1 && y < height - 1) {
      const left = x | 0, below = y | 0, at = below * width + left, across = x - left;
      const a = bytes[at], b = bytes[at + 1], c = bytes[at + width], d = bytes[at + width + 1];
      const lower = a + across * (b - a), upper = c + across * (d - c);
      if (Math.min(a, b, c, d) >= LOWEST) return lower + (y - below) * (upper - lower);
    }
    return bytes[Math.round(y) * width + Math.round(x)];
  }
}
