// The mosaic's layers: their values, their colours, and their pixels in a view.

const NO_DATA = 0, FAILED = 1, LOWEST = 2;
const MAP = 0, SNR = 1, RESIDUAL = 2, DEPTH = 3;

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

  valueAt(layer, vector) {
    const place = hammer(...within(this.axes, vector), []);
    const [x, y] = place.map((at, axis) => Math.round((at - this.corner[axis]) / this.pixel));
    const byte = x >= 0 && x < this.shape[1] ? this.layers[layer][y * this.shape[1] + x] : NO_DATA;
    return byte >= LOWEST ? this.levels[layer][byte] : NaN;
  }

  // The bytes at the two ends of the scale, which is even in bytes. `contrast` is from 0 to 1.
  ends(layer, contrast) {
    const below = this.ranks[layer === RESIDUAL ? MAP : layer];
    const ranked = (share) => Math.max(below.findIndex((count) => count >= Math.max(share * below[255], 1)), LOWEST);
    const cut = contrast && 10 ** (5 * contrast - 5.7);
    const [low, high] = [ranked(Math.min(10 * cut, 0.3)), ranked(1 - cut)];
    return [low, Math.min(Math.max(high, low + 1), 255)];
  }

  scaleOf(layer) {
    return layer === DEPTH ? GLOW : GREYS;
  }

  paint(pen, view, layer, contrast) {
    const [low, high] = this.ends(layer, contrast);
    // Four colours to a byte, since values are interpolated.
    const colours = Uint32Array.from({ length: 1024 }, (_, at) =>
      opaque(colourAt(this.scaleOf(layer), (at / 4 - low) / (high - low))));
    colours[4 * NO_DATA] = opaque(NO_DATA_COLOUR);
    colours[4 * FAILED] = opaque(FAILED_COLOUR);
    const image = pen.createImageData(view.width, view.height), pixels = new Uint32Array(image.data.buffer);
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
    return image;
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
