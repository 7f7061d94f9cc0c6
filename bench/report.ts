export interface Target {
  atLeast?: number;
  atMost?: number;
}

const tally = { met: 0, missed: 0 };

/** Prints one figure. `basis` gives the raw measurements, ours and the baseline's, that it comes from. */
export function report(name: string, value: number, unit: string, basis: string, target?: Target): void {
  let verdict = "";
  if (target) {
    const { atLeast = Number.NEGATIVE_INFINITY, atMost = Number.POSITIVE_INFINITY } = target;
    const met = value >= atLeast && value <= atMost;
    tally[met ? "met" : "missed"]++;
    const bound = target.atLeast === undefined ? `at most ${atMost}` : `at least ${atLeast}`;
    verdict = `  [${bound}${unit}: ${met ? "met" : "MISSED"}]`;
  }
  console.log(`  ${name}: ${Number(value.toPrecision(3))}${unit} (${basis})${verdict}`);
}

export function summary(): string {
  return `${tally.met} targets met, ${tally.missed} missed`;
}

export function median(values: number[]): number {
  return values.toSorted((a, b) => a - b)[values.length >> 1];
}

/** Returns the median of each measurement. They run in rotation, so that other load affects all of them equally. */
export async function interleavedMedians(
  rounds: number,
  ...measures: (() => Promise<number>)[]
): Promise<number[]> {
  const results = measures.map((): number[] => []);
  for (let round = 0; round < rounds; round++) {
    for (const [index, measure] of measures.entries()) results[index].push(await measure());
  }
  return results.map(median);
}

/** Returns how many milliseconds `work` took. */
export async function timed(work: () => unknown): Promise<number> {
  const start = performance.now();
  await work();
  return performance.now() - start;
}
