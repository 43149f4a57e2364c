// Numbers as they are shown.

const clamped = (value, low, high) => Math.min(Math.max(value, low), high);

// To `digits` decimals if that is positive, and to so many figures if it is negative.
function rounded(value, digits) {
  if (Number.isNaN(value)) return "";
  return digits >= 0 ? value.toFixed(digits) : String(Number(value.toPrecision(-digits)));
}

// An angle in arcmin, in the unit that suits it.
function angleText(arcmin) {
  if (arcmin < 1) return `${rounded(60 * arcmin, -2)}″`;
  return arcmin < 120 ? `${rounded(arcmin, -3)}′` : `${rounded(arcmin / 60, -3)}°`;
}
