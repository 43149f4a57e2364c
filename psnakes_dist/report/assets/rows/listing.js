// Which rows of the catalogue are listed, and in what order.

class Listing {
  constructor(catalogue) {
    Object.assign(this, { catalogue, words: "", sort: "", problem: "" });
    this.rows = this.order = Array.from({ length: catalogue.length }, (_, row) => row);
  }

  // Words that cannot be read list no row, and leave a `problem`.
  filter(words) {
    Object.assign(this, { words, problem: "" });
    try {
      this.rows = this.order.filter(filterOf(this.catalogue, words));
    } catch (error) {
      Object.assign(this, { rows: [], problem: error.message });
    }
  }

  // By a column's name; with a minus before it, the highest first. Blanks come last either way.
  // Anything else gives the catalogue's own order.
  sortBy(sort) {
    const sign = sort.startsWith("-") ? -1 : 1, column = this.catalogue.columns.find(({ name }) => name === sort.replace(/^-/, ""));
    const values = column?.values.map((value) => (Number.isNaN(value) ? sign * Infinity : value)) ?? [];
    this.sort = column ? sort : "";
    this.order.sort((a, b) => (values[a] === values[b] ? a - b : values[a] > values[b] ? sign : -sign));
    this.filter(this.words);
  }

  // The row so many `steps` below another, held within the list. The first if that is not listed.
  beside(row, steps) {
    const place = this.rows.indexOf(row);
    return this.rows[place < 0 ? 0 : clamped(place + steps, 0, this.rows.length - 1)];
  }
}

function flagsOf(catalogue, row) {
  return Object.keys(catalogue.flags).filter((name) => catalogue.values.flags[row] & catalogue.flags[name]);
}
