// Making and finding parts of the document. Text is never taken for markup.

const byId = (id) => document.getElementById(id);

function element(parent, tag, text = "", properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text }, properties));
}

// `actions` has a function for each key. Keys that are held with Ctrl or Alt are the browser's.
function onKeys(target, actions) {
  target.addEventListener("keydown", (event) => {
    const key = event.key.length === 1 ? event.key.toLowerCase() : event.key;
    if (event.ctrlKey || event.metaKey || event.altKey || !Object.hasOwn(actions, key)) return;
    event.preventDefault();
    actions[key](event);
  });
}
