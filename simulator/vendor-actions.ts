/** What the vendor does to one customer's licence, including the mistakes that it makes and corrects. */
import { DAY, HOUR } from "../src/platform/duration.ts";
import { fingerprintOf } from "../src/protocol/fingerprint.ts";
import { FakeClock } from "../test/support/fake-clock.ts";
import { Machine } from "../test/support/machine.ts";
import {
  type License,
  lastDayBefore,
  packageEnds,
  renewedFor,
  startOfDay,
  withPackageEnd,
} from "./oracle/license.ts";
import type { SimulatedMachine } from "./simulated-machine.ts";
import { type Timeline, Violation } from "./timeline.ts";
import type { SimulatedVendor } from "./vendor.ts";

export const KINDS = [
  { name: "one seat", machines: 1, seats: 1 },
  { name: "hardware-bound", machines: 1, seats: 1 },
  { name: "trial", machines: 1, seats: 1 },
  { name: "several seats", machines: 2, seats: 2 },
  { name: "floating", machines: 3, seats: 2 },
] as const;

export class VendorActions {
  readonly #customer: string;
  readonly #kind: (typeof KINDS)[number];
  readonly #machines: SimulatedMachine[];
  readonly #vendor: SimulatedVendor;
  readonly #timeline: Timeline;
  #issued = 0;
  #regenerated = 0;
  readonly #imported: string[] = [];
  /** While a mistake stands, the vendor changes no other date. */
  #isMistaken = false;

  constructor(
    customer: string,
    kind: (typeof KINDS)[number],
    machines: SimulatedMachine[],
    vendor: SimulatedVendor,
    timeline: Timeline,
  ) {
    this.#customer = customer;
    this.#kind = kind;
    this.#machines = machines;
    this.#vendor = vendor;
    this.#timeline = timeline;
  }

  async begin(interval: number): Promise<void> {
    await this.#issue(interval, this.#kind.name === "trial" ? this.#timeline.pick([14, 30, 90]) : undefined);
    this.#whileActive(7 * DAY, () => this.#renewIfDue());
    this.#whileActive(80 * DAY, () => this.#changeFeature());
    this.#whileActive(100 * DAY, () => this.#changeAddon());
    this.#whileActive(120 * DAY, () => this.#mistype());
    this.#whileActive(150 * DAY, () => this.#suspend());
    this.#whileActive(400 * DAY, () => this.#revoke());
    this.#whileActive(90 * DAY, () => this.#sellAfterTrial());
    if (this.#kind.name === "hardware-bound") return;
    this.#whileActive(300 * DAY, () => this.#regenerateKey());
    this.#timeline.every(200 * DAY, () => this.#release());
    this.#timeline.every(150 * DAY, () => this.#tryToShareSeat());
    if (this.#kind.name === "trial") return;
    this.#whileActive(500 * DAY, () => this.#importMachine());
    this.#timeline.every(15 * DAY, () => this.#releaseImported());
  }

  get #license(): License {
    return this.#machines[0].license;
  }

  #whileActive(mean: number, act: () => unknown): void {
    this.#timeline.every(mean, () => this.#license.status === "active" && !this.#isMistaken && act());
  }

  #daysAhead(): number {
    return Math.round(this.#timeline.randomDuration(30 * DAY, 400 * DAY) / DAY);
  }

  #someEnd(): number {
    return startOfDay(this.#timeline.now) + this.#daysAhead() * DAY;
  }

  async #issue(interval: number, trialDays?: number): Promise<void> {
    const { name, seats } = this.#kind;
    const { id: machine, board, disk } = this.#machines[0].machine.parts;
    // Each later key of the licence starts with its id.
    const id = `${this.#customer}-licence-${++this.#issued}-key`;
    await this.#vendor.issue({
      id,
      key: id,
      status: "active",
      termEnd: this.#someEnd(),
      packages: this.#timeline.chance(0.5) ? { pro: null, addon: null } : { pro: null },
      features: { users: 500 },
      seats,
      interval,
      grace: this.#timeline.pick([8, 14, 21, 30]) * DAY,
      budget: name !== "floating" && name !== "hardware-bound" && this.#timeline.chance(0.4),
      reclaimAfter: name === "floating" ? this.#timeline.pick([8, 15]) * DAY : undefined,
      trialDays,
      fingerprint: name === "hardware-bound" ? fingerprintOf({ machine, board, disk }) : undefined,
    });
    for (const simulated of this.#machines) simulated.licenseId = id;
  }

  #change(
    event: string,
    intended: (license: License) => License,
    command: string,
    body?: object,
  ): Promise<void> {
    this.#timeline.record(this.#customer, event, body && JSON.stringify(body));
    return this.#vendor.change(this.#license.id, intended, command, body);
  }

  #set(event: string, changes: Partial<License>, command: string, body?: object): Promise<void> {
    return this.#change(event, (license) => ({ ...license, ...changes }), command, body);
  }

  /** Without a package, it sets the end of the term. */
  #setEnd(event: string, end: number, name?: string): Promise<void> {
    const body = { expiry_date: lastDayBefore(end), packages: name ? [name] : undefined };
    return this.#change(
      event,
      (license) => (name ? withPackageEnd(license, name, end) : { ...license, termEnd: end }),
      "renew",
      body,
    );
  }

  /** Some customers renew in time, and some after expiry. A renewal also adds to the offline budget. */
  async #renewIfDue(): Promise<void> {
    const { termEnd, grace, budget } = this.#license;
    const { now } = this.#timeline;
    if (termEnd > now + 4 * DAY) return;
    const days = this.#daysAhead();
    if (this.#timeline.chance(0.3)) await this.#setEnd("renewal", this.#someEnd());
    else await this.#change("renewal", (license) => renewedFor(license, days, now), "renew", { days });
    const more = grace + 14 * DAY;
    if (budget) await this.#set("budget raised", { grace: more }, "update", { grace_seconds: more / 1000 });
  }

  #changeFeature(): Promise<void> {
    const features = { users: 1 + Math.floor(this.#timeline.random() * 1000) };
    return this.#set("feature changed", { features }, "update", { features });
  }

  #changeAddon(): Promise<void> {
    const end = this.#someEnd();
    if (!("addon" in this.#license.packages)) {
      const body = { add_packages: ["addon"], expiry_date: lastDayBefore(end) };
      return this.#change(
        "package added",
        (license) => withPackageEnd(license, "addon", end),
        "update",
        body,
      );
    }
    if (this.#timeline.chance(0.7)) return this.#setEnd("package renewed", end, "addon");
    return this.#set("package removed", { packages: { pro: null } }, "update", {
      remove_packages: ["addon"],
    });
  }

  /** Types a wrong year for the term or for one package, and later repeats the command with the right one. */
  async #mistype(): Promise<void> {
    const name = this.#timeline.pick([undefined, ...Object.keys(this.#license.packages)]);
    const right = name ? packageEnds(this.#license)[name] : this.#license.termEnd;
    this.#isMistaken = true;
    await this.#setEnd("date mistyped", right + this.#timeline.pick([-730, -365, 16_000]) * DAY, name);
    this.#timeline.after(this.#timeline.randomDuration(HOUR, 15 * DAY), async () => {
      await this.#setEnd("date corrected", right, name);
      this.#isMistaken = false;
    });
  }

  async #suspend(): Promise<void> {
    await this.#set("suspension", { status: "suspended" }, "suspend");
    this.#timeline.after(this.#timeline.randomDuration(HOUR, 15 * DAY), () =>
      this.#set("resumption", { status: "active" }, "resume"),
    );
  }

  async #revoke(): Promise<void> {
    await this.#set("revocation", { status: "revoked" }, "revoke");
    this.#timeline.after(this.#timeline.randomDuration(DAY, 20 * DAY), () => this.#sellAnother());
  }

  #sellAnother(): Promise<void> {
    this.#timeline.record(this.#customer, "new licence");
    return this.#issue(this.#license.interval);
  }

  async #sellAfterTrial(): Promise<void> {
    const { trialDays } = this.#license;
    if (!trialDays) return;
    const [chance, trial_days] = [this.#timeline.random(), trialDays + 30];
    if (chance < 0.4)
      await this.#set("trial lengthened", { trialDays: trial_days }, "update", { trial_days });
    else if (chance < 0.7)
      await this.#set("trial made full", { trialDays: undefined }, "update", { trial: false });
    else await this.#sellAnother();
  }

  #regenerateKey(): Promise<void> {
    const key = `${this.#license.id}-${++this.#regenerated}`;
    return this.#set("key regenerated", { key }, "regenerate", { new_key: key });
  }

  async #release(): Promise<void> {
    const { name, machineId } = this.#timeline.pick(this.#machines);
    if (!machineId || this.#vendor.oracle.seatOf(machineId, this.#timeline.now) !== "held") return;
    this.#timeline.record(name, "seat released");
    await this.#vendor.release(machineId);
  }

  /** An imported machine must run even on a full licence, and must cost no other machine its seat. */
  async #importMachine(): Promise<void> {
    this.#timeline.record(this.#customer, "machine imported");
    const { machineId, outcome } = await this.#vendor.importMachine(
      this.#license.id,
      `${this.#customer}/imported`,
    );
    this.#imported.push(machineId);
    const isInForce = this.#vendor.oracle.licenseInForce(machineId, this.#timeline.now) !== undefined;
    if (isInForce !== (outcome === "ACTIVE"))
      throw new Violation(this.#customer, `an imported machine was answered ${outcome}`);
  }

  /** A restore can bring such a seat back, so this is repeated. */
  async #releaseImported(): Promise<void> {
    for (const id of this.#imported)
      if (this.#vendor.oracle.seatOf(id, this.#timeline.now) === "held") await this.#vendor.release(id);
  }

  /** Another machine tries a key that was replaced, or the key of a licence that is full. */
  async #tryToShareSeat(): Promise<void> {
    const { oracle, vendor, node } = this.#vendor;
    const key = this.#timeline.pick(oracle.keysWithoutSeats(this.#license.id, this.#timeline.now));
    if (!key) return;
    this.#timeline.record(this.#customer, "another machine tried", key);
    const other = new Machine({
      vendor,
      transport: node.transport,
      clock: new FakeClock(this.#timeline.now),
    });
    const { license_key, activated } = (await other.start({ key })).status();
    await other.stop();
    if (activated)
      throw new Violation(this.#customer, `another machine was given a seat with ${license_key}`);
  }
}
