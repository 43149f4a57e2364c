// The listed rows as a CSV file.

function saveRows({ catalogue: { columns }, rows }) {
  // No text may be taken for a formula.
  const quoted = (text) => `"${text.replace(/^[=+\-@\t\r]/, "'$&").replaceAll('"', '""')}"`;
  const cell = ({ texts, values, bytes }, row) => (texts ? quoted(texts[row]) : rounded(values[row], bytes === 8 ? -15 : -7));
  const lines = rows.map((row) => `${columns.map((column) => cell(column, row))}\n`);
  const file = new Blob([`${columns.map(({ name }) => name)}\n`, ...lines], { type: "text/csv" });
  const link = Object.assign(document.createElement("a"), { download: "sources.csv", href: URL.createObjectURL(file) });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
