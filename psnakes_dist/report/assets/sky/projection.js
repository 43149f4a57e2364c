// Directions are unit vectors in ICRS. A frame or a projection has three of them as its axes.

const DEGREE = Math.PI / 180;
const ARCMIN = DEGREE / 60;
const ICRS = [[1, 0, 0], [0, 1, 0], [0, 0, 1]];

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const within = (axes, vector) => [dot(axes[0], vector), dot(axes[1], vector), dot(axes[2], vector)];
const outOf = (axes, [a, b, c]) => [0, 1, 2].map((k) => a * axes[0][k] + b * axes[1][k] + c * axes[2][k]);

// Angles are in degrees.
function directionOf(frame, lon, lat) {
  const ring = Math.cos(lat * DEGREE);
  return outOf(frame, [ring * Math.cos(lon * DEGREE), ring * Math.sin(lon * DEGREE), Math.sin(lat * DEGREE)]);
}

function anglesOf(frame, vector) {
  const [x, y, z] = within(frame, vector);
  return [(Math.atan2(y, x) / DEGREE + 360) % 360, Math.atan2(z, Math.hypot(x, y)) / DEGREE];
}

function angleBetween(one, other) {
  return 2 * Math.asin(Math.min(Math.hypot(one[0] - other[0], one[1] - other[1], one[2] - other[2]) / 2, 1));
}

// East, north and the place itself.
function axesAt(frame, vector) {
  const [lon, lat] = anglesOf(frame, vector);
  return [directionOf(frame, lon + 90, 0), directionOf(frame, lon, lat + 90), directionOf(frame, lon, lat)];
}

// Hammer's projection, as in mosaic.py, of a vector that is within a projection's axes.
// Both functions fill `result`, since they are called for every pixel.
function hammer(east, north, out, result) {
  const ring = Math.sqrt(east * east + out * out);
  const halfOut = Math.sqrt(Math.max(ring * (ring + out), 0) / 2);
  const halfEast = halfOut > 1e-7 ? ring * east / (2 * halfOut) : (east < 0 ? -ring : ring);
  const stretch = Math.sqrt(2 / (1 + halfOut));
  result[0] = 2 * stretch * halfEast;
  result[1] = stretch * north;
  return result;
}

// Null off the sky.
function unhammer(x, y, result) {
  const squared = x * x / 4 + y * y;
  if (squared >= 2) return null;
  const shrink = Math.sqrt(1 - squared / 4), east = x / 2 * shrink, out = 1 - squared / 2;
  const ring = Math.sqrt(east * east + out * out);
  result[0] = 2 * east * out / ring;
  result[1] = y * shrink;
  result[2] = (out * out - east * east) / ring;
  return result;
}

// What a canvas shows: the sky about one place, with north up and east to the left.
class View {
  constructor(frame, centre, scale, width, height) {
    Object.assign(this, { frame, scale, width, height, axes: axesAt(frame, centre) });
  }

  get centre() {
    return this.axes[2];
  }

  toScreen(vector) {
    const [x, y] = hammer(dot(this.axes[0], vector), dot(this.axes[1], vector), dot(this.axes[2], vector), []);
    return [this.width / 2 - x / this.scale, this.height / 2 - y / this.scale];
  }

  toSky(x, y) {
    const local = unhammer((this.width / 2 - x) * this.scale, (this.height / 2 - y) * this.scale, []);
    return local && outOf(this.axes, local);
  }

  shows([x, y], margin = 0) {
    return x > -margin && y > -margin && x < this.width + margin && y < this.height + margin;
  }

  // A line that does not cross the projection's rim.
  trace(pen, vectors) {
    let last = null;
    for (const point of vectors.map((vector) => this.toScreen(vector))) {
      const jumps = !last || Math.hypot(point[0] - last[0], point[1] - last[1]) * this.scale > 0.25;
      pen[jumps ? "moveTo" : "lineTo"](...point);
      last = point;
    }
  }
}

// (east, north) in arcmin, around a row's ellipse at half maximum. None if it has no size.
function outlineOf({ major, minor, angle }, row) {
  if (!(major[row] > 0)) return [];
  const [sin, cos] = [Math.sin((angle[row] || 0) * DEGREE), Math.cos((angle[row] || 0) * DEGREE)];
  return Array.from({ length: 37 }, (_, step) => {
    const along = major[row] / 2 * Math.cos(10 * step * DEGREE);
    const across = minor[row] / 2 * Math.sin(10 * step * DEGREE);
    return [along * sin + across * cos, along * cos - across * sin];
  });
}
