/** Random licensing events for one customer: renewal, suspension, revocation, seat release and activation. */
import { DAY, HOUR } from "../src/platform/duration.ts";
import { FakeClock } from "../test/support/fake-clock.ts";
import { Machine } from "../test/support/machine.ts";
import type { SimulatedMachine } from "./simulated-machine.ts";
import { type Timeline, Violation } from "./timeline.ts";
import type { DesiredLicense, SimulatedVendor } from "./vendor.ts";

function expiryAfter(timeline: Timeline): number {
  return Math.ceil((timeline.now + timeline.randomDuration(30 * DAY, 400 * DAY)) / DAY) * DAY;
}

export function newLicense(timeline: Timeline, key: string, interval: number): DesiredLicense {
  const grace = timeline.pick([3, 7, 7, 14]) * DAY;
  return {
    key,
    status: "active",
    expiresAt: expiryAfter(timeline),
    grace,
    interval,
    budget: timeline.random() < 0.4,
  };
}

export class VendorActions {
  readonly #simulated: SimulatedMachine;
  readonly #vendor: SimulatedVendor;
  readonly #timeline: Timeline;
  #issued = 1;

  constructor(simulated: SimulatedMachine, vendor: SimulatedVendor, timeline: Timeline) {
    this.#simulated = simulated;
    this.#vendor = vendor;
    this.#timeline = timeline;
  }

  schedule(): void {
    this.#timeline.every(7 * DAY, () => this.#renewIfDue());
    this.#timeline.every(150 * DAY, () => this.#suspend());
    this.#timeline.every(300 * DAY, () => this.#revoke());
    this.#timeline.every(300 * DAY, () => this.#release());
    this.#timeline.every(200 * DAY, () => this.#tryToShareSeat());
    this.#timeline.every(4 * DAY, () => this.#activateIfNeeded());
  }

  #change(event: string, changes: Partial<DesiredLicense>): Promise<void> {
    const simulated = this.#simulated;
    simulated.license = { ...simulated.license, ...changes };
    this.#timeline.record(simulated.name, event, simulated.license.key);
    return this.#vendor.applyLicense(simulated.license);
  }

  /** Some customers renew in time, and some after expiry. A renewal also adds to the offline budget. */
  async #renewIfDue(): Promise<void> {
    const { status, expiresAt, grace, budget } = this.#simulated.license;
    if (status === "revoked" || expiresAt > this.#timeline.now + 4 * DAY) return;
    await this.#change("renewal", {
      expiresAt: expiryAfter(this.#timeline),
      grace: budget ? grace + 7 * DAY : grace,
    });
  }

  async #suspend(): Promise<void> {
    if (this.#simulated.license.status !== "active") return;
    await this.#change("suspension", { status: "suspended" });
    this.#timeline.after(this.#timeline.randomDuration(HOUR, 15 * DAY), () =>
      this.#change("resumption", { status: "active" }),
    );
  }

  async #revoke(): Promise<void> {
    const { name, license } = this.#simulated;
    if (license.status !== "active") return;
    await this.#change("revocation", { status: "revoked" });
    this.#timeline.after(this.#timeline.randomDuration(DAY, 20 * DAY), () =>
      this.#change("new licence", newLicense(this.#timeline, `${name}-${++this.#issued}`, license.interval)),
    );
  }

  async #release(): Promise<void> {
    const { name, license, machineId } = this.#simulated;
    if (machineId && (await this.#vendor.release(license.key, machineId)))
      this.#timeline.record(name, "seat released");
  }

  async #activateIfNeeded(): Promise<void> {
    const { name, machine, license, power } = this.#simulated;
    if (power !== "on" || !machine.running) return;
    const { license_key, reason } = machine.status();
    if (license_key === license.key && reason !== "released") return;
    this.#timeline.record(name, "activation by hand", license.key);
    await machine.ask("activate", { license: this.#vendor.files.get(license.key) }).catch(() => undefined);
  }

  async #tryToShareSeat(): Promise<void> {
    const { name, license } = this.#simulated;
    const { model, vendor, node } = this.#vendor;
    if (!model.get(license.key)?.seatIsTaken) return;
    this.#timeline.record(name, "second machine tried");
    const second = new Machine({
      vendor,
      transport: node.transport,
      clock: new FakeClock(this.#timeline.now),
    });
    const { licensed } = (await second.start({ key: license.key })).check();
    await second.stop();
    if (licensed) throw new Violation(name, "its licence's one seat was given to a second machine");
  }
}
