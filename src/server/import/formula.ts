/** A spreadsheet runs a cell that starts like a formula. An apostrophe in front makes it text. */

// Apostrophes that the text already has are matched too, so that taking one off always gives it back.
const FORMULA = /^'*(?:[\t\r\n]|\s*[=+\-@＝＋－＠])/;

function escapeFormula(text: string): string {
  return FORMULA.test(text) ? `'${text}` : text;
}

export function unescapeFormula(cell: string): string {
  return cell.startsWith("'") && FORMULA.test(cell) ? cell.slice(1) : cell;
}

/** One line of CSV. Every separator that a spreadsheet might split on is quoted, not only the comma. */
export function csvLine(cells: readonly string[]): string {
  const quoted = cells
    .map(escapeFormula)
    .map((cell) => (/[",;|\t\r\n]|^\s|\s$/.test(cell) ? `"${cell.replaceAll('"', '""')}"` : cell));
  return `${quoted.join(",")}\r\n`;
}
