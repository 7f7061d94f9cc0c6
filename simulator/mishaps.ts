/** What befalls a machine. */
import { DAY, HOUR, MINUTE, SECOND } from "../src/platform/duration.ts";
import { WEATHERS } from "./network.ts";
import type { Site } from "./site.ts";
import type { Timeline } from "./timeline.ts";

export class Mishaps {
  readonly #site: Site;
  readonly #timeline: Timeline;

  constructor(site: Site, timeline: Timeline) {
    this.#site = site;
    this.#timeline = timeline;
  }

  begin(): void {
    const site = this.#site;
    this.#timeline.every(16 * DAY, () => this.#changeWeather());
    this.#whileRunning(20 * DAY, "sleep", () => this.#sleep());
    this.#whileRunning(40 * DAY, "shutdown", () => this.#switchOff("stop"));
    this.#whileRunning(40 * DAY, "power cut", () => this.#switchOff("power cut"));
    this.#whileRunning(30 * DAY, "agent restart", () => this.#restartAgent());
    this.#whileRunning(30 * DAY, "clock jump", () => this.#setClockWrong());
    this.#whileRunning(90 * DAY, "machine backup", () => site.takeBackup());
    this.#whileRunning(90 * DAY, "data key stored", () => site.storeDataKey());
    this.#whileRunning(70 * DAY, "full disk", () => this.#fillDisk());
    this.#whileRunning(40 * DAY, "power cut armed", async () => {
      if (!site.diskWorks) return;
      site.setDisk("about to lose power");
      if (this.#timeline.random() < 0.2) await site.storeDataKey();
    });
  }

  /** An armed power cut has come, in the middle of a write. */
  async followPowerCut(): Promise<void> {
    if (!this.#site.machine.disk.powerIsCut || this.#site.power === "off") return;
    this.#note("power cut in a write");
    await this.#switchOff("power cut");
  }

  #whileRunning(mean: number, event: string, act: () => unknown): void {
    this.#timeline.every(mean, () => {
      if (this.#site.power !== "on" || !this.#site.machine.running) return;
      this.#note(event);
      return act();
    });
  }

  #changeWeather(): void {
    const { network } = this.#site;
    if (network.weather) return;
    network.weather = this.#timeline.pick(WEATHERS);
    this.#note(network.weather);
    this.#timeline.after(this.#timeline.span(HOUR, 30 * DAY), () => {
      this.#note("calm");
      network.weather = undefined;
    });
  }

  #sleep(): void {
    this.#site.power = "asleep";
    this.#timeline.after(this.#timeline.span(HOUR, 15 * DAY), () => {
      this.#note("wake");
      return this.#site.wake();
    });
  }

  async #switchOff(how: "stop" | "power cut"): Promise<void> {
    const site = this.#site;
    await site.endAgent(how);
    // The last save of a shutdown may be the write that an armed cut was waiting for.
    if (site.machine.disk.powerIsCut) await site.endAgent("power cut");
    site.power = "off";
    this.#timeline.after(this.#timeline.span(MINUTE, 15 * DAY), () => this.#boot());
  }

  async #boot(): Promise<void> {
    const site = this.#site;
    const chance = this.#timeline.random();
    if (chance < 0.1 && site.restoreBackup()) this.#note("machine restored");
    else if (chance > 0.95 && site.diskWorks) {
      this.#note("state damaged");
      site.damageState();
    }
    this.#note("boot");
    site.boot();
    if (!site.machine.keystoreFault) await site.checkData();
    if (this.#timeline.random() < 0.2) await this.#setClockWrong();
    if (this.#timeline.random() < 0.2) this.#lockKeystore();
    await site.startAgent();
  }

  async #restartAgent(): Promise<void> {
    const site = this.#site;
    await site.endAgent(this.#timeline.pick(["stop", "kill"] as const));
    if (site.machine.disk.powerIsCut) return;
    this.#timeline.after(this.#timeline.span(SECOND, 3 * DAY), () => {
      this.#note("agent start");
      return site.startAgent();
    });
  }

  async #setClockWrong(): Promise<void> {
    const { clock } = this.#site.machine;
    const { now } = this.#timeline;
    const error = this.#timeline.span(MINUTE, 400 * DAY);
    const time = this.#timeline.pick([0, Date.parse("2151-01-01"), now - error, now - error, now + error]);
    this.#note("clock set", new Date(time).toISOString());
    await clock.set(time);
    this.#timeline.after(this.#timeline.span(MINUTE, 20 * DAY), async () => {
      if (this.#site.power !== "on") return;
      this.#note("clock corrected");
      await clock.set(this.#timeline.now);
    });
  }

  #fillDisk(): void {
    const site = this.#site;
    if (!site.diskWorks) return;
    site.setDisk("full");
    this.#timeline.after(this.#timeline.span(10 * MINUTE, 3 * DAY), () => {
      if (site.machine.disk.fault === undefined) return;
      this.#note("disk cleared");
      site.setDisk("working");
    });
  }

  #lockKeystore(): void {
    this.#note("keystore locked");
    this.#site.machine.keystoreFault = "KEYSTORE_LOCKED";
    this.#timeline.after(this.#timeline.span(SECOND, 2 * MINUTE), () => {
      this.#site.machine.keystoreFault = undefined;
    });
  }

  #note(event: string, detail?: string): void {
    this.#timeline.note(this.#site.name, event, detail);
  }
}
