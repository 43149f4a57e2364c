// The words of catalogue/filters.py, with the same meaning.

const EXAMPLE = "Write terms that must all hold, like: snr>5 |glat|>20 not EXTENDED";
const TESTS = {
  "<": (a, b) => a < b, "<=": (a, b) => a <= b, ">": (a, b) => a > b, ">=": (a, b) => a >= b,
  "=": (a, b) => a === b, "==": (a, b) => a === b, "!=": (a, b) => a !== b,
};

// A test of a row's number. Throws an Error that says what is wrong with the words.
function filterOf(catalogue, words) {
  const plain = words.toLowerCase().replaceAll("\u2212", "-").replace(/\s*([<>=]=?|!=)\s*/g, "$1");
  const tests = [];
  let negated = false;
  for (const word of plain.replace(/,(?!\d)|&/g, " ").split(/\s+/).filter(Boolean)) {
    if (word === "not" || word === "!") {
      negated = !negated;
    } else if (word !== "and") {
      const [holds, flip] = [termOf(catalogue, word.replace(/^!/, "")), negated !== (word[0] === "!")];
      tests.push((row) => holds(row) !== flip);
      negated = false;
    }
  }
  if (negated) throw new Error(`The filter ends in 'not'. ${EXAMPLE}`);
  return (row) => tests.every((test) => test(row));
}

function termOf(catalogue, term) {
  const { flags, name: names } = catalogue.values;
  const bits = term === "flagged" ? -1 : catalogue.flags[term.toUpperCase()];
  if (bits) return (row) => (flags[row] & bits) !== 0;
  const found = term.match(/^(\|?)([a-z]\w*)\1(<=|>=|==|!=|<|>|=)(.+)$/);
  if (found) return comparisonOf(catalogue, ...found.slice(1));
  const prefix = (names[0] ?? "").toLowerCase().split(" ").slice(0, -1);
  if (/^((?=.*\d)j?[\d.+-]+[a-z]?|[\w.+-]*j\d[\w.+-]*)$/.test(term) || prefix.includes(term)) {
    return (row) => names[row].toLowerCase().includes(term);
  }
  throw new Error(`'${term}' is no comparison, no flag, and no part of a name. ${EXAMPLE}.`);
}

function comparisonOf(catalogue, bars, name, sign, value) {
  const column = catalogue.columns.find((candidate) => candidate.name.toLowerCase() === name);
  if (!column) {
    const names = catalogue.columns.map((candidate) => candidate.name).join(", ");
    throw new Error(`There is no column '${name}'. There are: ${names}.`);
  }
  const [test, values] = [TESTS[sign], column.values];
  if (column.texts) {
    if (/[<>]/.test(sign)) throw new Error(`${name} holds text. Compare it with = or !=.`);
    return (row) => test(values[row].toLowerCase(), value);
  }
  if (!/^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/.test(value)) {
    const unit = column.unit && `, in ${column.unit}`;
    throw new Error(`Compare ${name} with a plain number${unit}, and not with '${value}'.`);
  }
  const number = Number(value);
  if (name === "flags" && number) {
    throw new Error("flags is a sum of bits. Name the flag, like: not NON_GAUSSIAN");
  }
  return (row) => !Number.isNaN(values[row]) && test(bars ? Math.abs(values[row]) : values[row], number);
}

// The words with `term`, which is a flag or "not" a flag, in place of any other about that flag.
// If they have that very term, it is taken out.
function withFlagTerm(words, term) {
  const others = words.replace(flagPattern(term), " ").replace(/^\s*(,|&|and\b)/i, "").replace(/\s+/g, " ").trim();
  return hasFlagTerm(words, term) ? others : `${others} ${term}`.trim();
}

function hasFlagTerm(words, term) {
  return [...words.matchAll(flagPattern(term))].some(([, negation]) => Boolean(negation) === term.startsWith("not "));
}

function flagPattern(term) {
  return new RegExp(`(?:\\band\\s+|[,&]\\s*)?(\\bnot\\s+|!\\s*)?\\b${term.split(" ").at(-1)}\\b`, "gi");
}
