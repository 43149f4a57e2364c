// Starts the page. The other scripts only define things.

async function start() {
  const charts = payload("charts");
  for (const holder of document.querySelectorAll("[data-charts]")) {
    for (const chart of charts[holder.dataset.charts]) drawChart(holder, chart);
  }
  // These are buttons, since a link would take the place of what the URL keeps.
  for (const button of document.querySelectorAll("[data-goes-to]")) {
    button.addEventListener("click", () => {
      const target = byId(button.dataset.goesTo);
      (target.closest("main") ?? target).scrollIntoView();
      target.focus({ preventScroll: true });
    });
  }
  const restore = byId("bench") && await startBench();
  byId("loading").remove();
  restore?.();
}

// Returns what shows the view that the URL holds.
async function startBench() {
  const [sky, catalogue] = [await loadSky(), await loadCatalogue()], curves = await loadCurves(sky);
  const viewer = new Viewer(new Pictures(sky), catalogue);
  const browsing = byId("list") && new Browsing(catalogue, curves, viewer);
  function restore() {
    const address = readAddress();
    viewer.restore(address);
    browsing?.restore(address);
  }
  addEventListener("hashchange", restore);
  return restore;
}

start().catch((error) => {
  const notice = byId("loading") ?? element(document.querySelector("header"), "p", "", { id: "loading", className: "warning" });
  notice.textContent = `This browser cannot show the sky and the table (${error}).`;
});
