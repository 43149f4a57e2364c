// The listed rows. Only one page is in the document, so its speed does not depend on their number.
// The headings are one stop for the Tab key, and so are the rows. The arrow keys move within each.

const PAGE = 50;

class Table {
  // `onChoice` hears of a row that is chosen, and `onSort` of a sort, as `Listing` takes it.
  constructor(listing, linkTo, onChoice, onSort) {
    Object.assign(this, { listing, linkTo, onChoice, first: 0, chosen: -1, table: byId("catalogue") });
    const { columns, shown } = listing.catalogue;
    this.columns = Object.keys(shown).map((name) => columns.find((column) => column.name === name));
    this.addHeadings(onSort);
    byId("previous").addEventListener("click", () => this.show(this.first - PAGE));
    byId("next").addEventListener("click", () => this.show(this.first + PAGE));
    const by = (steps) => ({ target }) => onChoice(listing.beside(target.closest("tr").row, steps));
    onKeys(this.table.tBodies[0], {
      Enter: by(0), " ": by(0), ArrowUp: by(-1), ArrowDown: by(1), PageUp: by(-10), PageDown: by(10), Home: by(-Infinity), End: by(Infinity),
    });
  }

  addHeadings(onSort) {
    const line = this.table.tHead.rows[0];
    const buttons = this.columns.map(({ name, unit, description }, at) => {
      const heading = element(line, "th", "", { title: description, scope: "col", className: name });
      const button = element(heading, "button", name, { tabIndex: at ? -1 : 0 });
      if (unit) element(button, "small", unit);
      heading.addEventListener("click", () => onSort(this.listing.sort === `-${name}` ? name : `-${name}`));
      return button;
    });
    element(line, "th");  // over the links
    const by = (steps) => ({ target }) => buttons[buttons.indexOf(target) + steps]?.focus();
    onKeys(line, { ArrowLeft: by(-1), ArrowRight: by(1) });
  }

  // From the top of the page that starts with this place in the list.
  show(first) {
    const { rows, sort } = this.listing, body = this.table.tBodies[0];
    if (first < 0 || (first > 0 && first >= rows.length)) return;
    const some = rows.slice(first, first + PAGE);
    this.first = first;
    body.replaceChildren();
    for (const row of some) this.addLine(body.insertRow(), row);
    this.mark();
    this.table.parentNode.scrollTop = 0;
    this.columns.forEach(({ name }, at) => {
      const order = sort === name ? "ascending" : sort === `-${name}` ? "descending" : "none";
      this.table.tHead.rows[0].cells[at].setAttribute("aria-sort", order);
    });
    byId("shown").textContent = `${some.length ? `${first + 1} to ${first + some.length}` : "0"} of ${rows.length}`;
    byId("previous").disabled = !first;
    byId("next").disabled = first + PAGE >= rows.length;
  }

  addLine(line, row) {
    const { catalogue } = this.listing;
    for (const { name, texts, values } of this.columns) {
      const text = name === "flags" ? flagsOf(catalogue, row).join(" ") : texts?.[row] ?? rounded(values[row], catalogue.shown[name]);
      element(line, "td", text, { className: name });
    }
    this.linkTo(line.insertCell(), row).tabIndex = -1;
    line.row = row;
    line.addEventListener("click", (event) => event.target.href || this.onChoice(row));
  }

  // Bring a row into the table's view, if it is listed.
  select(row) {
    const place = this.listing.rows.indexOf(row), hadFocus = this.table.tBodies[0].contains(document.activeElement);
    this.chosen = row;
    if (place >= 0 && place - place % PAGE !== this.first) this.show(place - place % PAGE);
    const line = this.mark(), box = this.table.parentNode;
    if (!line) return;
    // With a line to spare, which shows what comes next.
    const top = line.offsetTop - this.table.tHead.offsetHeight, spare = box.clientHeight > 5 * line.offsetHeight ? line.offsetHeight : 0;
    box.scrollTop = clamped(box.scrollTop, line.offsetTop + line.offsetHeight + spare + 1 - box.clientHeight, top - spare);
    if (hadFocus) line.focus({ preventScroll: true });
  }

  // Returns the chosen row's line, if this page has it.
  mark() {
    const lines = [...this.table.tBodies[0].rows], chosen = lines.find(({ row }) => row === this.chosen);
    for (const line of lines) {
      line.tabIndex = line === (chosen ?? lines[0]) ? 0 : -1;
      line.removeAttribute("aria-selected");
    }
    chosen?.setAttribute("aria-selected", "true");
    return chosen;
  }
}
