// Colour scales: a list of [red, green, blue], evenly spaced.

const GREYS = [[12, 12, 16], [255, 255, 255]];
const GLOW = [[24, 30, 82], [40, 110, 140], [70, 180, 120], [250, 230, 80]];
const BLUE_TO_RED = [[20, 60, 130], [110, 170, 210], [247, 247, 247], [235, 135, 105], [140, 15, 35]];
const NO_DATA_COLOUR = [92, 80, 104], FAILED_COLOUR = [226, 96, 96];

// `share` is held between 0 and 1.
function colourAt(scale, share) {
  const place = Math.min(Math.max(share, 0), 1) * (scale.length - 1);
  const below = Math.min(Math.floor(place), scale.length - 2);
  return scale[below].map((part, k) => Math.round(part + (place - below) * (scale[below + 1][k] - part)));
}

// As a Uint32Array on a canvas's pixels holds it.
function opaque([red, green, blue]) {
  return new Uint32Array(Uint8Array.of(red, green, blue, 255).buffer)[0];
}
