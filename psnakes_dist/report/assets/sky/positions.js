// Positions as people write them.

const POSITION_EXAMPLE = "Write a position like 187.28 2.05, or 12:29:06 +02:03:08, or gal 289.95 64.36.";

// The direction in a text, or null. It is ICRS, unless "gal" comes first. A right ascension in
// several parts is in hours, unless its first is marked as degrees.
function positionOf(text, galactic) {
  const [, isGalactic, rest] = text.trim().toLowerCase().replaceAll("\u2212", "-").match(/^(gal(?:actic)?)?(.*)$/s);
  const spaced = /[:h]/.test(rest) ? rest.replace(/[+-]/g, " $&") : rest;
  const parts = spaced.replace(/(\d)(deg|[hmsd°'′"″:])|,/g, "$1 ").trim().split(/\s+/);
  const signed = parts.findLastIndex((part) => /^[+-]/.test(part)), middle = signed > 0 ? signed : parts.length / 2;
  if (!Number.isInteger(middle) || (parts.length === 2 && /\d[:h]\d+\.?\d*m?$/.test(rest))) return null;
  const inHours = !isGalactic && (/^\s*[\d.]+h/.test(rest) || (middle > 1 && !/^\s*\d+[d°]/.test(rest)));
  const [lon, lat] = [angleOf(parts.slice(0, middle)) * (inHours ? 15 : 1), angleOf(parts.slice(middle))];
  return Math.abs(lon) <= 360 && Math.abs(lat) <= 90 ? directionOf(isGalactic ? galactic : ICRS, lon, lat) : null;
}

// Of whole units, with any minutes and seconds. NaN if these are not such numbers.
function angleOf([whole = "", ...smaller]) {
  const isNumber = (text) => /^(\d+\.?\d*|\.\d+)$/.test(text);
  if (!isNumber(whole.replace(/^[+-]/, "")) || smaller.length > 2 || !smaller.every((own) => isNumber(own) && own <= 60)) return NaN;
  return (whole.startsWith("-") ? -1 : 1) * smaller.reduce((sum, own, at) => sum + own / 60 ** (at + 1), Math.abs(whole));
}

function sexagesimal(ra, dec) {
  const written = (value, decimals, whole) => {
    const steps = Math.round(value * 3600 * 10 ** decimals), seconds = steps / 10 ** decimals;
    const two = (own) => String(Math.floor(own)).padStart(2, "0");
    return `${two(seconds / 3600 % whole)}:${two(seconds / 60 % 60)}:${(seconds % 60).toFixed(decimals).padStart(3 + decimals, "0")}`;
  };
  return `${written(ra / 15, 2, 24)} ${dec < 0 ? "-" : "+"}${written(Math.abs(dec), 1, 360)}`;
}
