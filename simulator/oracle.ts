/**
 * What the promise demands of one machine at each moment. It imports nothing from the product, and sees only
 * what happens to the machine from outside: time, power, its disk, and the server's word as it arrives.
 * Where a fault leaves open what the machine knows, it keeps every possibility, and demands what all agree on.
 */
const SLACK = 2000;
const QUICK_RETRIES = 60_000;

export type Demand = "must run" | "must stop" | "either";

/** The server's word on a licence. Times are in milliseconds. */
export interface Word {
  key: string;
  run: boolean;
  expiresAt: number;
  grace: number;
  interval: number;
  budget: boolean;
  /** What the server certainly has on record as spent. */
  spent: number;
}

/** Bounds on a quantity that the machine may have lost some of. `saved` is the least that is on its disk. */
interface Count {
  least: number;
  saved: number;
  most: number;
}

/** One thing that the machine may know: a word, and how much time it has counted since. */
interface Belief {
  word: Word | undefined;
  heardAt: number;
  boot: number;
  proven: Omit<Count, "most">;
  silence: Count;
  spent: number;
}

export type Memory = readonly Belief[];

const blank = (): Belief => heard(undefined, 0, -1, 0);

function heard(word: Word | undefined, now: number, boot: number, spent: number): Belief {
  const silence = { least: 0, saved: 0, most: 0 };
  return { word, heardAt: now, boot, proven: { least: now, saved: now }, silence, spent };
}

export class Oracle {
  /** The most time between two saves of a running agent. */
  readonly #savesEvery: number;
  /** By licence key: the most that any request may have reported, and that any reply may have brought back. */
  readonly #reportedSpent = new Map<string, number>();
  readonly #mostSpent = new Map<string, number>();
  #inMemory: Belief[] = [];
  #onDisk = [blank()];
  #boot = 0;
  #diskWorks = true;
  #runOnWorkingDisk = 0;
  /** `certainly`: it started on a failing disk, and nothing has made up for that. `perhaps`: it may have saved since. */
  #unsure: "no" | "perhaps" | "certainly" = "no";

  constructor(savesEvery: number) {
    this.#savesEvery = savesEvery;
  }

  /** The machine has power for this long, and is awake or not. */
  pass(duration: number, awake: boolean): void {
    for (const { proven } of this.#onDisk) proven.least += duration;
    if (!awake) this.#runOnWorkingDisk = 0;
    if (!awake || this.#inMemory.length === 0) return;
    for (const { silence } of this.#onDisk) silence.most += duration;
    for (const { silence } of this.#inMemory) silence.least += duration;
    if (this.#diskWorks) this.#runOnWorkingDisk += duration;
    if (this.#runOnWorkingDisk > this.#savesEvery) this.#saved(this.#savesEvery);
  }

  setDisk(state: "working" | "full" | "about to lose power"): void {
    this.#diskWorks = state === "working";
    this.#runOnWorkingDisk = 0;
    if (this.#unsure === "certainly" && state !== "full") this.#unsure = "perhaps";
  }

  agentOpened(diskIsFull: boolean): void {
    this.#inMemory = [...this.#onDisk];
    this.#runOnWorkingDisk = 0;
    this.#unsure = diskIsFull ? "certainly" : "no";
  }

  agentEnded(cleanly: boolean): void {
    if (cleanly && this.#diskWorks && this.#inMemory.length > 0) this.#saved(0);
    for (const { silence } of this.#onDisk) {
      silence.least = silence.saved;
      if (!cleanly || !this.#diskWorks) silence.most += this.#savesEvery;
    }
    this.#inMemory = [];
  }

  booted(): void {
    this.#boot++;
    for (const { proven } of this.#onDisk) proven.least = proven.saved;
  }

  /** What a backup of the disk would hold. */
  memory(): Memory {
    return structuredClone(this.#onDisk).map((belief) => {
      belief.silence.least = belief.silence.saved;
      return belief;
    });
  }

  /** Without a memory, the state is destroyed. */
  replaceDisk(memory: Memory = [blank()]): void {
    this.#onDisk = structuredClone([...memory]);
  }

  /** The least offline budget that a request for this licence must report. */
  leastSpent(key: string): number {
    const spentBy = ({ word, spent, silence }: Belief): number =>
      word?.key === key ? charged(word, spent, silence.least - QUICK_RETRIES - SLACK) : 0;
    return this.#inMemory.length > 0 ? Math.min(...this.#inMemory.map(spentBy)) : 0;
  }

  /** A request for this licence has left the machine, with whatever it had counted as spent. */
  reported(key: string): void {
    for (const { word, silence } of this.#inMemory) {
      if (word?.key !== key) continue;
      const most = charged(word, this.#mostSpent.get(key) ?? 0, silence.most);
      this.#reportedSpent.set(key, Math.max(this.#reportedSpent.get(key) ?? 0, most));
    }
  }

  told(word: Word, now: number): void {
    const spent = Math.max(word.spent, this.leastSpent(word.key));
    // A no to another licence than the machine's own leaves it as it was.
    const untouched = word.run ? [] : this.#inMemory.filter((belief) => belief.word?.key !== word.key);
    if (untouched.length === this.#inMemory.length) return;
    this.#mostSpent.set(word.key, this.#reportedSpent.get(word.key) ?? 0);
    const belief = heard(word, now, this.#boot, word.run ? spent : 0);
    this.#inMemory = [...untouched, belief];
    this.#onDisk = this.#diskWorks ? [...this.#inMemory] : [...this.#onDisk, belief];
    this.#unsure = untouched.length > 0 && this.#unsure !== "no" ? "perhaps" : "no";
  }

  demand(now: number, wallClock: number): Demand {
    if (this.#inMemory.length === 0 || this.#unsure === "certainly") return "must stop";
    const [first = "either", ...others] = this.#inMemory.map((each) => this.#demandOf(each, now, wallClock));
    if (others.some((other) => other !== first)) return "either";
    return first === "must run" && this.#unsure === "perhaps" ? "either" : first;
  }

  #demandOf({ word, heardAt, boot, proven, silence, spent }: Belief, now: number, wallClock: number): Demand {
    if (!word?.run) return "must stop";
    // The wall clock counts only until the server has been heard in this boot, and only if it is ahead.
    const wall = boot === this.#boot ? 0 : wallClock;
    const end = word.budget ? word.expiresAt : Math.min(word.expiresAt, heardAt + word.grace);
    const isSpent = (before: number, silent: number): boolean =>
      word.budget && silent >= word.interval && charged(word, before, silent) >= word.grace;
    if (
      Math.max(proven.least, wall) >= end + SLACK ||
      isSpent(spent, silence.least - QUICK_RETRIES - SLACK)
    ) {
      return "must stop";
    }
    const mayBeSpent = isSpent(this.#mostSpent.get(word.key) ?? 0, silence.most);
    return Math.max(now, wall) < end - SLACK && !mayBeSpent ? "must run" : "either";
  }

  #saved(atMostAgo: number): void {
    this.#onDisk = [...this.#inMemory];
    this.#unsure = "no";
    for (const { proven, silence } of this.#onDisk) {
      proven.saved = Math.max(proven.saved, proven.least - atMostAgo);
      silence.saved = Math.max(silence.saved, silence.least - atMostAgo);
    }
  }
}

/** The budget spent after a silence: an interval for each whole one, up to the quota. */
function charged({ run, budget, interval, grace }: Word, before: number, silence: number): number {
  if (!run || !budget) return before;
  return Math.max(before, Math.min(grace, before + Math.floor(Math.max(0, silence) / interval) * interval));
}
