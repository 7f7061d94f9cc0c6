import { type LeaseholdError, toLeaseholdError } from "../../platform/errors.ts";
import type { JsonObject } from "../../platform/json.ts";
import type { Log } from "../../platform/log.ts";
import type { Alert, DrmReply } from "../../protocol/drm.ts";
import type { ExtensionKeys, HeartbeatExtension } from "../rider.ts";

type ByExtension = Partial<Record<HeartbeatExtension["name"], JsonObject>>;

/** All the riders as one, with their failures kept from the licence. */
export class HeartbeatExtensions {
  readonly #log: Log;
  readonly #all: HeartbeatExtension[] = [];
  readonly #open = new Set<HeartbeatExtension>();

  constructor(log: Log) {
    this.#log = log;
  }

  add(extension: HeartbeatExtension): void {
    this.#all.push(extension);
  }

  /** Opens those that are not open yet. */
  open(keys: ExtensionKeys): Promise<void> {
    const closed = this.#all.filter((extension) => !this.#open.has(extension));
    return this.#each(closed, async (extension) => {
      await extension.open(keys);
      this.#open.add(extension);
    });
  }

  reports(): ByExtension {
    return Object.fromEntries([...this.#open].map((extension) => [extension.name, extension.report()]));
  }

  statuses(): ByExtension {
    return Object.fromEntries([...this.#open].map((extension) => [extension.name, extension.status?.()]));
  }

  alerts(): Alert[] {
    return this.#all.flatMap((extension) => extension.alerts?.() ?? []);
  }

  receive(reply: DrmReply, delivery: "network" | "file"): Promise<void> {
    return this.#each(this.#open, (extension) => extension.receive(reply[extension.name], delivery));
  }

  missed(error: LeaseholdError): void {
    for (const extension of this.#open) extension.missed?.(error);
  }

  forget(): Promise<void> {
    return this.#each(this.#open, (extension) => extension.forget());
  }

  close(): Promise<void> {
    return this.#each(this.#all, (extension) => extension.close?.());
  }

  async #each(
    extensions: Iterable<HeartbeatExtension>,
    work: (extension: HeartbeatExtension) => Promise<void> | undefined,
  ): Promise<void> {
    for (const extension of extensions) {
      try {
        await work(extension);
      } catch (thrown) {
        const { message, code } = toLeaseholdError(thrown);
        this.#log("error", message, { code, part: extension.name });
      }
    }
  }
}
