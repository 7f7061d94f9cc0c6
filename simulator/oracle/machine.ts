/**
 * Computes whether one machine must run, must stop, or may do either at each moment. It imports no product
 * code, and sees only external events: time, power, the state of the disk, and the server's replies. After a
 * fault, the machine's state may be uncertain. The oracle then tracks every possible state, and requires an
 * outcome only if all of them agree on it.
 */
const TOLERANCE = 2000;
const QUICK_RETRIES = 60_000;

export type Expectation = "must run" | "must stop" | "either";

/** The server's decision about a licence. Times are in milliseconds. */
export interface Decision {
  key: string;
  run: boolean;
  expiresAt: number;
  grace: number;
  interval: number;
  budget: boolean;
  /** The least offline budget that the server has recorded as spent. */
  spent: number;
}

/** Bounds on a counter that a crash may have set back. `saved` is the lowest value that can be on the disk. */
interface Bounds {
  least: number;
  saved: number;
  most: number;
}

/**
 * One state that the machine may be in: the last decision that it received, and the time that it has counted
 * since.
 */
interface PossibleState {
  decision: Decision | undefined;
  repliedAt: number;
  boot: number;
  proven: Omit<Bounds, "most">;
  silence: Bounds;
  spent: number;
}

export type DiskSnapshot = readonly PossibleState[];

const blank = (): PossibleState => stateAfterReply(undefined, 0, -1, 0);

function stateAfterReply(
  decision: Decision | undefined,
  now: number,
  boot: number,
  spent: number,
): PossibleState {
  const silence = { least: 0, saved: 0, most: 0 };
  return { decision, repliedAt: now, boot, proven: { least: now, saved: now }, silence, spent };
}

export class Oracle {
  /** The most time between two saves of a running agent. */
  readonly #savesEvery: number;
  /**
   * By licence key: the most spent budget that any request may have reported, and that any reply may have
   * returned.
   */
  readonly #reportedSpent = new Map<string, number>();
  readonly #mostSpent = new Map<string, number>();
  #inMemory: PossibleState[] = [];
  #onDisk = [blank()];
  #boot = 0;
  #diskWorks = true;
  #runOnWorkingDisk = 0;
  /**
   * Whether the agent may refuse to run because it could not save its state. `certainly`: it started on a full
   * disk, and has not saved or received a reply since. `perhaps`: it may have saved since.
   */
  #unsure: "no" | "perhaps" | "certainly" = "no";

  constructor(savesEvery: number) {
    this.#savesEvery = savesEvery;
  }

  /** Advances time while the machine is powered, either awake or asleep. */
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
  snapshot(): DiskSnapshot {
    return structuredClone(this.#onDisk).map((state) => {
      state.silence.least = state.silence.saved;
      return state;
    });
  }

  /** Restores a snapshot. Without one, the saved state is destroyed. */
  replaceDisk(snapshot: DiskSnapshot = [blank()]): void {
    this.#onDisk = structuredClone([...snapshot]);
  }

  /** The least offline budget that a request for this licence must report. */
  leastSpent(key: string): number {
    const spentBy = ({ decision, spent, silence }: PossibleState): number =>
      decision?.key === key ? charged(decision, spent, silence.least - QUICK_RETRIES - TOLERANCE) : 0;
    return this.#inMemory.length > 0 ? Math.min(...this.#inMemory.map(spentBy)) : 0;
  }

  /** Records that the machine sent a request for this licence, which reports its spent budget. */
  reported(key: string): void {
    for (const { decision, silence } of this.#inMemory) {
      if (decision?.key !== key) continue;
      const most = charged(decision, this.#mostSpent.get(key) ?? 0, silence.most);
      this.#reportedSpent.set(key, Math.max(this.#reportedSpent.get(key) ?? 0, most));
    }
  }

  replyReceived(decision: Decision, now: number): void {
    const spent = Math.max(decision.spent, this.leastSpent(decision.key));
    // A refusal for a licence other than the machine's own does not change its state.
    const untouched = decision.run
      ? []
      : this.#inMemory.filter((state) => state.decision?.key !== decision.key);
    if (untouched.length === this.#inMemory.length) return;
    this.#mostSpent.set(decision.key, this.#reportedSpent.get(decision.key) ?? 0);
    const state = stateAfterReply(decision, now, this.#boot, decision.run ? spent : 0);
    this.#inMemory = [...untouched, state];
    this.#onDisk = this.#diskWorks ? [...this.#inMemory] : [...this.#onDisk, state];
    this.#unsure = untouched.length > 0 && this.#unsure !== "no" ? "perhaps" : "no";
  }

  expectation(now: number, wallClock: number): Expectation {
    if (this.#inMemory.length === 0 || this.#unsure === "certainly") return "must stop";
    const [first = "either", ...others] = this.#inMemory.map((each) =>
      this.#expectationOf(each, now, wallClock),
    );
    if (others.some((other) => other !== first)) return "either";
    return first === "must run" && this.#unsure === "perhaps" ? "either" : first;
  }

  #expectationOf(
    { decision, repliedAt, boot, proven, silence, spent }: PossibleState,
    now: number,
    wallClock: number,
  ): Expectation {
    if (!decision?.run) return "must stop";
    // The wall clock is used only until the first reply from the server in this boot, and only if it is ahead.
    const wall = boot === this.#boot ? 0 : wallClock;
    const end = decision.budget
      ? decision.expiresAt
      : Math.min(decision.expiresAt, repliedAt + decision.grace);
    const isSpent = (before: number, silent: number): boolean =>
      decision.budget && silent >= decision.interval && charged(decision, before, silent) >= decision.grace;
    if (
      Math.max(proven.least, wall) >= end + TOLERANCE ||
      isSpent(spent, silence.least - QUICK_RETRIES - TOLERANCE)
    ) {
      return "must stop";
    }
    const mayBeSpent = isSpent(this.#mostSpent.get(decision.key) ?? 0, silence.most);
    return Math.max(now, wall) < end - TOLERANCE && !mayBeSpent ? "must run" : "either";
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

/** The budget spent after `silence` without a reply. Only whole intervals are charged, up to the total budget. */
function charged({ run, budget, interval, grace }: Decision, before: number, silence: number): number {
  if (!run || !budget) return before;
  return Math.max(before, Math.min(grace, before + Math.floor(Math.max(0, silence) / interval) * interval));
}
