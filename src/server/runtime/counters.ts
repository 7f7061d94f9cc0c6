/** Counts by two labels, more cheaply than a metrics library and without loading one. */
export class Counters {
  readonly #counts = new Map<string, Map<string, number>>();

  readonly add = (first: string, second: string, amount = 1): void => {
    const counts = this.#counts.get(first) ?? new Map<string, number>();
    this.#counts.set(first, counts.set(second, (counts.get(second) ?? 0) + amount));
  };

  *entries(): Generator<[first: string, second: string, count: number]> {
    for (const [first, counts] of this.#counts) {
      for (const [second, count] of counts) yield [first, second, count];
    }
  }
}
