// Going through the rows: the filter, the order and the chosen one, alike in the table, on the sky,
// in the source's panel and in the URL.

class Browsing {
  constructor(catalogue, curves, viewer) {
    Object.assign(this, { catalogue, curves, viewer, listing: new Listing(catalogue), chosen: -1 });
    const linkTo = (parent, row) => addSimbadLink(parent, catalogue, viewer.pictures, row);
    this.table = new Table(this.listing, linkTo, (row) => this.choose(row), (sort) => this.sortBy(sort));
    viewer.onChoice = (row) => this.choose(row, false);
    byId("filter").addEventListener("input", ({ target }) => this.typed(target.value));
    for (const [id, action] of Object.entries({
      save: () => saveRows(this.listing),
      above: () => this.choose(this.listing.beside(this.chosen, -1)),
      below: () => this.choose(this.listing.beside(this.chosen, 1)),
      unfilter: () => { this.filter(""); this.table.select(this.chosen); },
    })) byId(id).addEventListener("click", action);
    for (const button of document.querySelectorAll("[data-term]")) {
      button.addEventListener("click", () => this.filter(withFlagTerm(this.listing.words, button.dataset.term)));
    }
    for (const card of document.querySelectorAll("[data-row]")) this.addCard(card, Number(card.dataset.row));
  }

  addCard(card, row) {
    drawStamps(card.querySelector(".stamps"), this.catalogue, row, this.viewer.pictures.units[MAP]);
    card.addEventListener("click", () => {
      this.choose(row);
      byId("chosen").focus({ preventScroll: true });
    });
  }

  restore({ filter = "", sort = "", row }) {
    const number = this.catalogue.values.name.indexOf(row);
    this.hasChosen = false;
    this.listing.sortBy(sort);
    this.filter(filter);
    if (number >= 0) this.choose(number);
  }

  // A position in place of a filter lists every row, and goes there.
  typed(words) {
    const place = positionOf(words, this.viewer.pictures.galactic);
    this.listing.filter(place ? "" : words);
    this.listed();
    if (place) this.viewer.goTo(place);
  }

  filter(words) {
    this.typed(byId("filter").value = words);
  }

  sortBy(sort) {
    this.listing.sortBy(sort);
    this.listed();
  }

  listed() {
    const { rows, words, sort, problem } = this.listing;
    this.table.show(0);
    this.viewer.showRows(rows);
    if (!this.hasChosen && rows.length) this.show(rows[0], false);  // so that the panel is never empty
    byId("problem").textContent = problem;
    for (const id of ["save", "above", "below"]) byId(id).disabled = !rows.length;
    for (const button of document.querySelectorAll("[data-term]")) button.setAttribute("aria-pressed", hasFlagTerm(words, button.dataset.term));
    byId("passing").textContent = words ? `See the rows that pass “${words}”: ${rows.length}` : "";
    byId("passing").hidden = !words;
    this.noteIfLeftOut();
    writeAddress({ filter: words, sort });
  }

  choose(row, goThere = true) {
    this.hasChosen = true;
    this.show(row, goThere);
    byId("bench").scrollIntoView({ block: "nearest" });
    writeAddress({ row: this.catalogue.values.name[row] });
  }

  show(row, goThere) {
    this.chosen = row;
    showSource(this.catalogue, this.viewer.pictures, this.curves, row);
    this.table.select(row);
    this.viewer.select(row, goThere);
    this.noteIfLeftOut();
  }

  noteIfLeftOut() {
    byId("left-out").hidden = this.chosen < 0 || this.listing.rows.includes(this.chosen);
  }
}
