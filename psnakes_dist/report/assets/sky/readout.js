// The position at the pointer, and each layer's value there. That of the layer on show comes first.

function writeReadout(parent, pictures, view, shown, vector) {
  const decimals = Math.max(Math.ceil(-Math.log10(view.scale / DEGREE)), 1);
  const angles = (frame) => anglesOf(frame, vector).map((angle) => `${angle.toFixed(decimals)}°`).join(", ");
  parent.replaceChildren();
  for (const layer of new Set([shown, MAP, SNR, RESIDUAL, DEPTH])) {
    const text = rounded(pictures.valueAt(layer, vector), layer === SNR ? 1 : -3);
    if (text) element(parent, layer === shown ? "b" : "span", `${LAYER_NAMES[layer]} ${text} ${pictures.units[layer]}`.trim()).after(" ");
  }
  element(parent, "span", `RA, Dec ${angles(ICRS)}`).after(" ");
  element(parent, "span", `l, b ${angles(pictures.galactic)}`);
}
