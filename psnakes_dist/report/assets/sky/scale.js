// The colours of a layer's values. They are even in asinh((value − centre) / spread), which is
// linear within the noise and logarithmic beyond.

class Scale {
  // `contrast` is from 0 to 1.
  constructor(pictures, layer, contrast) {
    const quantile = (share) => pictures.quantile(layer, share), cut = contrast && 10 ** (5 * contrast - 5.7);
    const levels = pictures.levels[layer], median = quantile(0.5);
    this.spread = quantile(0.84) - quantile(0.16) || Math.abs(levels[LOWEST + 1] - levels[LOWEST]);
    // A residual is shown about zero, unless the map has a level that would leave it all one colour.
    this.centre = layer === RESIDUAL && Math.abs(median) < this.spread ? 0 : median;
    const [low, high] = [quantile(Math.min(10 * cut, 0.3)), quantile(1 - cut)].map((value) => this.bent(value));
    const reach = Math.max(-low, high, 0.1);
    [this.low, this.high] = layer === RESIDUAL ? [-reach, reach] : [low, Math.max(high, low + 0.03)];
    this.colours = [GREYS, GREYS, BLUE_TO_RED, GLOW][layer];
    this.unit = pictures.units[layer];
  }

  bent(value) {
    return Math.asinh((value - this.centre) / this.spread);
  }

  colourOf(value) {
    return colourAt(this.colours, (this.bent(value) - this.low) / (this.high - this.low));
  }

  drawBar() {
    const values = [0, 0.25, 0.5, 0.75, 1].map((share) => this.centre + this.spread * Math.sinh(this.low + share * (this.high - this.low)));
    // Enough figures to tell the ends apart, on a map with a large mean.
    const figures = 3 + clamped(Math.floor(Math.log10(Math.abs(values[4] / (values[4] - values[0])))) || 0, 0, 6);
    byId("bar").style.background = `linear-gradient(to right, ${this.colours.map((colour) => `rgb(${colour})`)})`;
    byId("ticks").replaceChildren();
    values.forEach((value, at) => element(byId("ticks"), "span", `${rounded(value, -figures)} ${at < 4 ? "" : this.unit}`.trim()));
  }
}
