// The catalogue. Only one page of rows is in the document, so its speed does not depend on its size.

const PAGE = 20;

class Table {
  // `onChoice` hears of a row that is clicked, and `onFilter` of the rows that are left.
  constructor(catalogue, beamArcmin, onChoice, onFilter) {
    Object.assign(this, { catalogue, beamArcmin, onChoice, onFilter, first: 0, chosen: -1 });
    this.table = document.getElementById("catalogue");
    this.input = document.getElementById("filter");
    this.order = this.kept = Array.from({ length: catalogue.length }, (_, row) => row);
    this.columns = Object.keys(catalogue.shown)
      .map((name) => catalogue.columns.find((column) => column.name === name));
    for (const column of this.columns) {
      const heading = element(this.table.tHead.rows[0], "th");
      heading.title = column.description;
      element(element(heading, "button", column.name), "small", column.unit);
      heading.addEventListener("click", () => this.sortBy(column, heading));
    }
    this.table.tHead.rows[0].cells[0].after(document.createElement("th"));  // over the links
    this.input.addEventListener("input", () => this.filter());
    for (const [id, action] of Object.entries({
      previous: () => this.show(this.first - PAGE),
      next: () => this.show(this.first + PAGE),
      save: () => this.save(),
    })) document.getElementById(id).addEventListener("click", action);
    for (const button of document.querySelectorAll("[data-term]")) {
      button.addEventListener("click", () => this.add(button.dataset.term));
    }
    this.filter();
  }

  add(term) {
    this.input.value = `${this.input.value} ${term}`.trim();
    this.filter();
  }

  filter() {
    let problem = "";
    try {
      this.kept = this.order.filter(filterOf(this.catalogue, this.input.value));
    } catch (error) {
      [this.kept, problem] = [[], error.message];
    }
    document.getElementById("problem").textContent = problem;
    document.getElementById("save").disabled = !this.kept.length;
    this.show(0);
    this.onFilter(this.kept);
  }

  sortBy(column, heading) {
    const sign = heading.getAttribute("aria-sort") === "descending" ? 1 : -1;
    for (const other of heading.parentNode.children) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const values = column.values.map((value) => (Number.isNaN(value) ? sign * Infinity : value));
    this.order.sort((a, b) => (values[a] === values[b] ? a - b : values[a] > values[b] ? sign : -sign));
    this.filter();
  }

  select(row) {
    if (!this.kept.includes(row)) {
      this.input.value = "";
      this.filter();
    }
    this.chosen = row;
    this.show(PAGE * Math.floor(this.kept.indexOf(row) / PAGE));
    const [line, box] = [this.table.querySelector("[aria-selected]"), this.table.parentNode];
    const below = line.offsetTop - box.scrollTop;
    if (below < this.table.tHead.offsetHeight || below > box.clientHeight - line.offsetHeight) {
      box.scrollTop = line.offsetTop - box.clientHeight / 2;
    }
  }

  show(first) {
    if (first < 0 || (first > 0 && first >= this.kept.length)) return;
    const [rows, body] = [this.kept.slice(first, first + PAGE), this.table.tBodies[0]];
    const hadFocus = body.contains(document.activeElement);
    this.first = first;
    body.replaceChildren();
    for (const row of rows) this.addLine(body.insertRow(), row);
    if (hadFocus) body.querySelector("[aria-selected]")?.focus({ preventScroll: true });
    const range = rows.length ? `${first + 1} to ${first + rows.length}` : "0";
    document.getElementById("shown").textContent = `${range} of ${this.kept.length}`;
  }

  addLine(line, row) {
    for (const { name, texts, values } of this.columns) {
      line.insertCell().textContent = name === "flags"
        ? flagNames(this.catalogue, row)
        : texts?.[row] ?? rounded(values[row], this.catalogue.shown[name]);
    }
    this.addLink(line.insertCell(1), row);
    if (row === this.chosen) line.setAttribute("aria-selected", "true");
    line.tabIndex = 0;
    line.addEventListener("click", (event) => event.target.href || this.onChoice(row));
    line.addEventListener("keydown", (event) => {
      const step = { ArrowUp: -1, ArrowDown: 1, Enter: 0 }[event.key];
      const next = this.kept[this.kept.indexOf(row) + step];
      if (next === undefined || event.target.href) return;
      event.preventDefault();
      this.onChoice(next);
    });
  }

  addLink(parent, row) {
    const { ra, dec, position_err: error } = this.catalogue.values;
    const query = new URLSearchParams({
      Coord: `${ra[row].toFixed(6)} ${dec[row] < 0 ? "" : "+"}${dec[row].toFixed(6)}`,
      CooFrame: "ICRS",
      Radius: Math.max(3 * error[row] || 0, this.beamArcmin / 4).toPrecision(2),
      "Radius.unit": "arcmin",
    });
    Object.assign(element(parent, "a", "SIMBAD"), {
      href: `https://simbad.cds.unistra.fr/simbad/sim-coo?${query}`, target: "_blank", rel: "noreferrer",
    });
  }

  save() {
    const { columns } = this.catalogue;
    // No text may be taken for a formula.
    const quoted = (text) => `"${text.replace(/^[=+\-@\t\r]/, "'$&").replaceAll('"', '""')}"`;
    const cell = ({ texts, values, bytes }, row) =>
      (texts ? quoted(texts[row]) : rounded(values[row], bytes === 8 ? -15 : -7));
    const lines = this.kept.map((row) => `${columns.map((column) => cell(column, row))}\n`);
    const file = new Blob([`${columns.map(({ name }) => name)}\n`, ...lines], { type: "text/csv" });
    const link = Object.assign(document.createElement("a"), { download: "sources.csv" });
    link.href = URL.createObjectURL(file);
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
  }
}
