// One axis of a chart: where each value falls on it, and its ticks.

class Axis {
  // It is `log`, or linear within ±`soft` and logarithmic beyond, or else linear. It runs from
  // pixel `start` to `end`. Without a `low` or a `high`, it ends just beyond the `values`.
  constructor({ low, high, log, soft }, values, start, end) {
    const [scaled, unscaled] = log ? [Math.log, Math.exp]
      : soft ? [(value) => Math.asinh(value / soft), (value) => soft * Math.sinh(value)] : [Number, Number];
    const known = values.map((value) => scaled(value)).filter(Number.isFinite);
    const [least, most] = [Math.min, Math.max].map((pick) => (known.length ? known.reduce((a, b) => pick(a, b)) : 0));
    const margin = 0.05 * (most - least) || 0.5;
    const [first, last] = [low == null ? least - margin : scaled(low), high == null ? most + margin : scaled(high)];
    this.at = (value) => start + (end - start) * (scaled(value) - first) / (last - first || 1);
    Object.assign(this, { first: unscaled(first), last: unscaled(last), start, end, isBent: log || soft });
  }

  // Round values that are at least `room` pixels apart.
  ticks(room) {
    const roundest = this.isBent ? this.roundestTicks(room) : [];
    return roundest.length > 1 ? roundest : this.evenTicks(room);
  }

  evenTicks(room) {
    const least = (this.last - this.first) * room / Math.abs(this.end - this.start), decade = 10 ** Math.floor(Math.log10(least));
    if (!(least > 0 && least < Infinity)) return [];
    const step = decade * [1, 2, 5, 10].find((own) => own * decade >= least), from = Math.ceil(this.first / step);
    return Array.from({ length: Math.floor(this.last / step) - from + 1 }, (_, at) => (from + at) * step);
  }

  roundestTicks(room) {
    const decades = Array.from({ length: 41 }, (_, at) => 10 ** (20 - at)), ticks = [];
    for (const value of [0, ...[1, 3, 2, 5, 7, 1.5].flatMap((step) => decades.flatMap((own) => [step * own, -step * own]))]) {
      const place = this.at(value), fits = (place - this.start) * (place - this.end) <= 1e-6;
      if (fits && ticks.every((other) => Math.abs(this.at(other) - place) > room)) ticks.push(value);
    }
    return ticks;
  }
}

function tickText(value) {
  const number = Number(value.toPrecision(9)), size = Math.abs(number);
  return size && (size < 1e-3 || size >= 1e6) ? number.toExponential().replace("+", "") : String(number);
}
