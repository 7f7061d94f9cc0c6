/** What the people at one machine do: connect it, activate it, and carry files between it and the vendor. */
import { DAY, HOUR, MINUTE } from "../src/platform/duration.ts";
import { LeaseholdError } from "../src/platform/errors.ts";
import { parseRequestFile, type Request } from "./oracle/wire.ts";
import type { SimulatedMachine } from "./simulated-machine.ts";
import type { Timeline } from "./timeline.ts";
import type { SimulatedVendor } from "./vendor.ts";

/** The least and the most time that a machine spends with a network, and without one. */
const SITES = {
  "online at times": { connected: [HOUR, 30 * DAY], apart: [2 * DAY, 60 * DAY] },
  "air-gapped": { connected: [HOUR, 5 * DAY], apart: [100 * DAY, 2000 * DAY] },
} as const;

export class CustomerActions {
  readonly #simulated: SimulatedMachine;
  readonly #vendor: SimulatedVendor;
  readonly #timeline: Timeline;
  #lastRequest: Request | undefined;

  constructor(simulated: SimulatedMachine, vendor: SimulatedVendor, timeline: Timeline) {
    this.#simulated = simulated;
    this.#vendor = vendor;
    this.#timeline = timeline;
  }

  schedule(): void {
    const timeline = this.#timeline;
    const isBound = this.#simulated.license.fingerprint !== undefined;
    const site = isBound
      ? "air-gapped"
      : timeline.pick(["online", "online", "online at times", "air-gapped"] as const);
    this.#record(`site: ${site}`);
    if (site !== "online") this.#setConnected(SITES[site], false);
    this.#whenAble(5 * DAY, () => this.#attendIfNeeded());
    this.#whenAble((site === "online" ? 200 : 30) * DAY, () => this.#request({}));
    if (isBound) {
      timeline.every(60 * DAY, () => this.#sendLicenseFile());
    } else {
      timeline.every(70 * DAY, () => this.#sendExtension());
      this.#whenAble((site === "online" ? 500 : 150) * DAY, () => this.#deactivate());
    }
  }

  #whenAble(mean: number, act: () => unknown): void {
    this.#timeline.every(mean, () => this.#simulated.isReady && this.#simulated.diskWorks && act());
  }

  #setConnected(site: (typeof SITES)[keyof typeof SITES], isConnected: boolean): void {
    this.#simulated.network.isConnected = isConnected;
    this.#record(isConnected ? "connected" : "disconnected");
    const [least, most] = isConnected ? site.connected : site.apart;
    this.#timeline.after(this.#timeline.randomDuration(least, most), () =>
      this.#setConnected(site, !isConnected),
    );
  }

  async #attendIfNeeded(): Promise<void> {
    const { machine, license, network } = this.#simulated;
    const { license_key } = machine.status();
    const { licensed, reason } = machine.check();
    const isOurs = license_key?.startsWith(license.id);
    if (licensed && isOurs) return;
    if (license.fingerprint)
      return isOurs && this.#timeline.chance(0.5) ? this.#request({}) : this.#sendLicenseFile();
    const file = this.#vendor.files.get(license.key);
    const needsSeat = !isOurs || reason === "released" || this.#timeline.chance(0.3);
    if (!network.isConnected) return this.#request(needsSeat ? { license: file } : {});
    if (!needsSeat) return;
    this.#record("activation by hand", license.key);
    await this.#ask("activate", { license: file });
  }

  /** Gives the seat back by file, and soon asks for it again, so that the two files can cross. */
  async #deactivate(): Promise<void> {
    const simulated = this.#simulated;
    if (!simulated.machine.check().licensed) return;
    await this.#request({ deactivate: true });
    simulated.deactivated();
    this.#timeline.after(this.#timeline.randomDuration(MINUTE, DAY), () => {
      const license = this.#vendor.files.get(simulated.license.key);
      return simulated.isReady && simulated.diskWorks && this.#request({ license });
    });
  }

  async #request(args: Record<string, unknown>): Promise<void> {
    const text = await this.#ask<string>("request", args);
    if (text === undefined) return;
    const request = parseRequestFile(text, this.#simulated.origin());
    this.#simulated.oracle.requestWritten(request);
    this.#lastRequest = request;
    this.#record("request written", describe(request));
    this.#post(() => this.#answer(text, request));
  }

  async #answer(text: string, request: Request): Promise<void> {
    const { machineId, diagnosis, oracle } = this.#simulated;
    const isOurs = request.machineId === machineId;
    // Nothing lets the server tell this from a new request by a second machine. docs/assurance.md says so.
    if (!isOurs && request.stamp > request.madeAt) return;
    const validFor = this.#timeline.pick([DAY, 20 * DAY, 45 * DAY, 90 * DAY, 300 * DAY, undefined]);
    let answer = await this.#vendor.answer(text, request, { validFor });
    if (answer.outcome === "STALE_REQUEST" && isOurs && request === this.#lastRequest) {
      this.#record("outdated request accepted", describe(request));
      answer = await this.#vendor.answer(text, request, { validFor, acceptOutdated: true });
    }
    const { outcome, file, message } = answer;
    const days = validFor === undefined ? "the term" : `${validFor / DAY} days`;
    this.#record(
      file ? "request answered" : "request refused",
      `${describe(request)}: ${outcome} for ${days}`,
    );
    if (!file || !message) return;
    if (isOurs && outcome === "ACTIVE") diagnosis.requestAnswered(request.madeAt);
    const signedOn = this.#timeline.day;
    this.#postToMachine("answer applied", `${describe(request)} of day ${signedOn}`, "apply", { file }, () =>
      oracle.answerApplied(message, request.nonce, this.#timeline.now),
    );
  }

  async #sendExtension(): Promise<void> {
    const simulated = this.#simulated;
    const { machineId } = simulated;
    const days = this.#timeline.pick([1, 7, 30, 60]);
    const made = machineId && (await this.#vendor.extend(machineId, days * DAY));
    if (!made) return;
    this.#record("extension made", `for ${days} days`);
    this.#postToMachine(
      "extension applied",
      `of day ${this.#timeline.day}`,
      "apply",
      { file: made.file },
      () => {
        if (simulated.machineId === machineId) simulated.oracle.extensionApplied(made.lease);
      },
    );
  }

  async #sendLicenseFile(): Promise<void> {
    const { license, oracle, machine } = this.#simulated;
    if (license.status !== "active") return;
    const { file, lease } = await this.#vendor.hardwareFile(license.id);
    this.#postToMachine(
      "licence file installed",
      `of day ${this.#timeline.day}`,
      "activate",
      { license: file },
      () => oracle.fileInstalled(lease, this.#timeline.now, machine.clock.now()),
    );
  }

  /** The file waits until the agent can take it. An activation also needs a disk that works. */
  #postToMachine(
    event: string,
    detail: string,
    op: string,
    args: Record<string, unknown>,
    tellOracle: () => void,
  ): void {
    const simulated = this.#simulated;
    const deliver = async (): Promise<void> => {
      if (!simulated.isReady || (op === "activate" && !simulated.diskWorks))
        return this.#timeline.after(this.#timeline.randomDuration(HOUR, 3 * DAY), deliver);
      this.#record(event, detail);
      tellOracle();
      simulated.diagnosis.fileApplied();
      await this.#ask(op, args);
    };
    this.#post(deliver);
  }

  /** Files arrive late, twice, out of order or never. */
  #post(deliver: () => unknown): void {
    const timeline = this.#timeline;
    if (timeline.chance(0.1)) {
      this.#record("file lost");
      return;
    }
    timeline.after(timeline.randomDuration(10 * MINUTE, timeline.pick([2, 2, 10, 60]) * DAY), deliver);
    if (!timeline.chance(0.25)) return;
    this.#record("file sent twice");
    timeline.after(timeline.randomDuration(HOUR, 90 * DAY), deliver);
  }

  /** The oracle judges what the agent does next, and not whether it accepts the command. */
  async #ask<Result>(op: string, args: Record<string, unknown>): Promise<Result | undefined> {
    try {
      return await this.#simulated.ask<Result>(op, args);
    } catch (error) {
      if (!(error instanceof LeaseholdError)) throw error;
      this.#record("command failed", `${op}: ${error.code}`);
      return undefined;
    }
  }

  #record(event: string, detail?: string): void {
    this.#timeline.record(this.#simulated.name, event, detail);
  }
}

function describe({ action, key, madeAt, skewed }: Request): string {
  return `#${madeAt % 10_000} (${action} ${key}${skewed ? ", wrong clock" : ""})`;
}
