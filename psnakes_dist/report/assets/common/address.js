// What the URL keeps after its #, so that a reload or a link shows the same view.

function readAddress() {
  return Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
}

// An empty value is left out.
function writeAddress(changes) {
  const words = new URLSearchParams(Object.entries({ ...readAddress(), ...changes }).filter(([, value]) => value));
  try {
    history.replaceState(null, "", `#${words}`);
  } catch {
    // A sandboxed frame has no address of its own, and browsers refuse very frequent changes.
  }
}
