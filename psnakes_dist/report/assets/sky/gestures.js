// What the pointer, the wheel and the keys do on the sky.

const KEY_STEP = 40;  // pixels

function listenToPointer(canvas, viewer) {
  const { camera } = viewer, on = (type, action) => canvas.addEventListener(type, action, { passive: false });
  let grip = null;
  on("pointerdown", (event) => {
    grip = { x: event.offsetX, y: event.offsetY, moved: false };
    canvas.setPointerCapture(event.pointerId);
  });
  on("pointermove", ({ offsetX: x, offsetY: y }) => {
    if (grip && (grip.moved || Math.hypot(x - grip.x, y - grip.y) > 3)) {
      camera.move(grip.x - x, grip.y - y);
      grip = { x, y, moved: true };
    }
    viewer.readOut(camera.view.toSky(x, y));
  });
  on("pointerup", ({ offsetX, offsetY }) => {
    if (grip && !grip.moved) viewer.pick(offsetX, offsetY);
    grip = null;
  });
  on("pointercancel", () => { grip = null; });
  on("dblclick", ({ offsetX, offsetY, shiftKey }) => camera.zoom(shiftKey ? 0.5 : 2, offsetX, offsetY));
  // The wheel alone is left to scroll the page. A pinch on a touchpad comes with `ctrlKey`.
  on("wheel", (event) => {
    if (!event.ctrlKey && !event.metaKey) return viewer.say("Hold Ctrl or ⌘ to zoom with the wheel.", 1500);
    event.preventDefault();
    camera.zoom(Math.exp(-clamped(event.deltaY * (event.deltaMode ? 30 : 1), -300, 300) / 350), event.offsetX, event.offsetY);
  });
}

function listenToKeys(canvas, viewer) {
  const { camera } = viewer;
  const then = (action) => () => { action(); viewer.readOut(camera.view.centre); };
  const [move, zoom] = [(x, y) => then(() => camera.move(KEY_STEP * x, KEY_STEP * y)), (by) => then(() => camera.zoom(by))];
  onKeys(canvas, {
    ArrowLeft: move(-1, 0), ArrowRight: move(1, 0), ArrowUp: move(0, -1), ArrowDown: move(0, 1),
    "+": zoom(2), "=": zoom(2), "-": zoom(0.5), _: zoom(0.5), 0: then(() => camera.reset()),
    Enter: () => viewer.pick(camera.view.width / 2, camera.view.height / 2, Infinity),
    n: () => viewer.step(1), p: () => viewer.step(-1),
  });
  for (const type of ["focus", "blur"]) canvas.addEventListener(type, () => viewer.redraw());
}
