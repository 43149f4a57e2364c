// The arrays that packing.py has packed.

function payload(id) {
  return JSON.parse(byId(id).textContent);
}

async function unpacked(parts, Type) {
  const characters = atob(parts.join(""));
  const bytes = new Uint8Array(characters.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = characters.charCodeAt(at);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Type(await new Response(stream).arrayBuffer());
}

async function loadSky() {
  const sky = payload("pictures");
  const bytes = await unpacked(sky.layers, Uint8Array);
  const size = sky.shape[0] * sky.shape[1];
  for (let at = 0; at < size; at++) bytes[2 * size + at] += bytes[at];
  sky.layers = sky.levels.map((_, layer) => bytes.subarray(layer * size, (layer + 1) * size));
  return sky;
}

async function loadCatalogue() {
  const { columns, shown, flags, meanings, stamps } = payload("rows");
  for (const column of columns) {
    column.values = column.texts
      ?? await unpacked(column.numbers, column.bytes === 8 ? Float64Array : Float32Array);
  }
  stamps.steps = await unpacked(stamps.steps, Float32Array);
  stamps.images = await unpacked(stamps.images, Int8Array);
  stamps.bands &&= await unpacked(stamps.bands, Int8Array);
  stamps.bandPixels &&= await unpacked(stamps.bandPixels, Float32Array);
  const values = Object.fromEntries(columns.map((column) => [column.name, column.values]));
  return { columns, shown, flags, meanings, stamps, values, length: values.name.length };
}

async function loadCurves({ curves }) {
  return curves && { ...curves, starts: await unpacked(curves.starts, Uint32Array), points: await unpacked(curves.points, Float32Array) };
}
