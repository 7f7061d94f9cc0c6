/** The candidate nearest to a mistyped word. For dotted names, the last parts are also compared on their own. */
export function suggest(word: string, candidates: readonly string[]): string | undefined {
  const typed = word.toLowerCase().slice(0, 100);
  const lastPart = (name: string): string => name.slice(name.lastIndexOf(".") + 1);
  const score = (candidate: string): number =>
    Math.min(editDistance(typed, candidate), 1.5 + editDistance(lastPart(typed), lastPart(candidate)));
  return candidates.toSorted((a, b) => score(a.toLowerCase()) - score(b.toLowerCase()))[0];
}

/** Whether two words differ only in letter case and by a slip of the keyboard. */
export function isNearMiss(word: string, candidate: string): boolean {
  return editDistance(word.toLowerCase(), candidate.toLowerCase()) <= (word.length > 4 ? 2 : 1);
}

function editDistance(from: string, to: string): number {
  let above = Array.from({ length: to.length + 1 }, (_, column) => column);
  for (let line = 1; line <= from.length; line++) {
    const row = [line];
    for (let column = 1; column <= to.length; column++) {
      const replace = (above[column - 1] ?? 0) + (from[line - 1] === to[column - 1] ? 0 : 1);
      row.push(Math.min(replace, (above[column] ?? 0) + 1, (row[column - 1] ?? 0) + 1));
    }
    above = row;
  }
  return above[to.length] ?? 0;
}
