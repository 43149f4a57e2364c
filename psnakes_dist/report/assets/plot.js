// What the small plots of one row share.

const INK = ["#1f5fa8", "#c2571a", "#2e8540", "#8a4fa3", "#6b5b00", "#b0305c"];

// A canvas of this size in CSS pixels, and its pen. `label` says what it shows.
function newPlot(figure, { width, height }, label) {
  const canvas = element(figure, "canvas"), sharpness = 2;
  const pen = Object.assign(canvas, { width: sharpness * width, height: sharpness * height }).getContext("2d");
  canvas.setAttribute("role", "img");
  canvas.setAttribute("aria-label", label);
  pen.scale(sharpness, sharpness);
  return Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: "#57606a", textAlign: "right", textBaseline: "middle" });
}

function drawLine(pen, colour, ...corners) {
  pen.beginPath();
  corners.forEach((corner) => pen.lineTo(...corner));
  Object.assign(pen, { strokeStyle: colour }).stroke();
}

function drawPoint(pen, colour, x, y, low, high) {
  drawLine(pen, colour, [x, low], [x, high]);
  Object.assign(pen, { fillStyle: colour }).fillRect(x - 2, y - 2, 4, 4);
}
