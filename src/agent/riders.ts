import { type LeaseholdError, toLeaseholdError } from "../platform/errors.ts";
import type { JsonObject } from "../platform/json.ts";
import type { Log } from "../platform/log.ts";
import type { Alert, DrmReply } from "../protocol/drm.ts";
import type { Rider, RiderKeys } from "./rider.ts";

type ByRider = Partial<Record<Rider["name"], JsonObject>>;

/** All the riders as one, with their failures kept from the licence. */
export class Riders {
  readonly #log: Log;
  readonly #all: Rider[] = [];
  readonly #open = new Set<Rider>();

  constructor(log: Log) {
    this.#log = log;
  }

  add(rider: Rider): void {
    this.#all.push(rider);
  }

  /** Opens those that are not open yet. */
  open(keys: RiderKeys): Promise<void> {
    const closed = this.#all.filter((rider) => !this.#open.has(rider));
    return this.#each(closed, async (rider) => {
      await rider.open(keys);
      this.#open.add(rider);
    });
  }

  reports(): ByRider {
    return Object.fromEntries([...this.#open].map((rider) => [rider.name, rider.report()]));
  }

  statuses(): ByRider {
    return Object.fromEntries([...this.#open].map((rider) => [rider.name, rider.status?.()]));
  }

  alerts(): Alert[] {
    return this.#all.flatMap((rider) => rider.alerts?.() ?? []);
  }

  receive(reply: DrmReply, delivery: "network" | "file"): Promise<void> {
    return this.#each(this.#open, (rider) => rider.receive(reply[rider.name], delivery));
  }

  missed(error: LeaseholdError): void {
    for (const rider of this.#open) rider.missed?.(error);
  }

  forget(): Promise<void> {
    return this.#each(this.#open, (rider) => rider.forget());
  }

  close(): Promise<void> {
    return this.#each(this.#all, (rider) => rider.close?.());
  }

  async #each(riders: Iterable<Rider>, work: (rider: Rider) => Promise<void> | undefined): Promise<void> {
    for (const rider of riders) {
      try {
        await work(rider);
      } catch (thrown) {
        const { message, code } = toLeaseholdError(thrown);
        this.#log("error", message, { code, part: rider.name });
      }
    }
  }
}
