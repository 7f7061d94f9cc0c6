import { SECOND } from "../src/platform/duration.ts";
import { FakeClock } from "../test/support/fake-clock.ts";
import type { LossyDisk } from "../test/support/lossy-disk.ts";
import { DATA_DIR, Machine } from "../test/support/machine.ts";
import { Network } from "./network.ts";
import { type DiskSnapshot, type Expectation, Oracle } from "./oracle/machine.ts";
import { type Timeline, Violation } from "./timeline.ts";
import type { DesiredLicense, SimulatedVendor } from "./vendor.ts";

const STATE = `${DATA_DIR}/state.enc`;

/**
 * One machine that runs the real agent and is checked by an oracle. Its methods are the events that can happen
 * to it.
 */
export class SimulatedMachine {
  readonly name: string;
  readonly machine: Machine;
  readonly network: Network;
  readonly oracle: Oracle;
  /** The licence that the customer pays for now. */
  license: DesiredLicense;
  power: "on" | "asleep" | "off" = "off";
  readonly #timeline: Timeline;
  readonly #files: SimulatedVendor["files"];
  #disk: Parameters<Oracle["setDisk"]>[0] = "working";
  #isOpen = false;
  #pausedFor = 0;
  /** Running time without any fault, since the last reply or since the agent's state became readable. */
  #waited = 0;
  #machineId: string | undefined;
  #dataKeys = new Map<string, Buffer>();
  #backup: { disk: LossyDisk; snapshot: DiskSnapshot; dataKeys: Map<string, Buffer> } | undefined;
  #mayBeSetAside = 0;

  constructor(name: string, timeline: Timeline, vendor: SimulatedVendor, license: DesiredLicense) {
    const checkpointInterval = license.interval;
    this.name = name;
    this.license = license;
    this.#timeline = timeline;
    this.#files = vendor.files;
    this.oracle = new Oracle(checkpointInterval);
    this.network = new Network(name, timeline, vendor, this.oracle);
    this.network.onAnswer = () => {
      this.#waited = 0;
    };
    this.machine = new Machine({
      vendor: vendor.vendor,
      transport: (request) => {
        this.#detectStateLoaded();
        return this.network.transport(request);
      },
      clock: new FakeClock(timeline.now),
      seed: Math.floor(timeline.random() * 2 ** 32),
      checkpointInterval,
      settings: { audit: { max_megabytes: 1 } },
    });
    this.machine.clock.waitForIdle = () => this.machine.idle();
  }

  get diskWorks(): boolean {
    return this.#disk === "working";
  }

  get machineId(): string | undefined {
    return this.#machineId;
  }

  untilNextTimer(): number {
    return this.power === "on" ? this.machine.clock.untilNextTimer() : Number.POSITIVE_INFINITY;
  }

  pass(duration: number): void {
    if (this.power !== "off") this.oracle.pass(duration, this.power === "on");
    if (this.power === "on") this.machine.clock.pass(duration);
    else this.#pausedFor += duration;
    const unhindered = this.#isOpen ? this.network.isHealthy : !this.machine.keystoreFault;
    const able = this.power === "on" && this.machine.running && this.diskWorks && unhindered;
    this.#waited = able ? this.#waited + duration : 0;
  }

  /**
   * Checks the agent's verdict against the oracle. Returns the expectation, or undefined if the agent is not
   * running.
   */
  verify(): Expectation | undefined {
    if (this.power !== "on" || !this.machine.running) return undefined;
    this.#detectStateLoaded();
    const expectation = this.oracle.expectation(this.#timeline.now, this.machine.clock.now());
    const { licensed, reason } = this.machine.check();
    if (expectation === "must run" && !licensed) this.#fail(`a paying customer is locked out: ${reason}`);
    if (expectation === "must stop" && licensed) this.#fail("an ended licence still works");
    if (this.#waited > this.license.interval + 60 * SECOND) this.#fail("the agent has stopped trying");
    return expectation;
  }

  boot(): void {
    this.machine.clock.reboot(this.#takePause());
    this.oracle.booted();
    this.power = "on";
  }

  async startAgent(): Promise<void> {
    await this.machine.start({ license: this.#files.get(this.license.key) });
    this.#detectStateLoaded();
  }

  async endAgent(how: "stop" | "kill" | "power cut"): Promise<void> {
    if (how === "stop") await this.machine.stop();
    else if (how === "kill") this.machine.kill();
    else this.machine.cutPower(this.#timeline.pick([() => 0, () => 1, this.#timeline.random]));
    this.oracle.agentEnded(how === "stop");
    this.#isOpen = false;
    if (this.#disk === "about to lose power" && how !== "stop") this.setDisk("working");
  }

  async wake(): Promise<void> {
    this.power = "on";
    await this.machine.clock.sleep(this.#takePause());
  }

  setDisk(state: Parameters<Oracle["setDisk"]>[0]): void {
    this.#disk = state;
    this.machine.disk.fault = state === "full" ? "ENOSPC" : undefined;
    if (state === "about to lose power")
      this.machine.disk.cutPowerAt(Math.floor(this.#timeline.random() * 12));
    this.oracle.setDisk(state);
  }

  takeBackup(): void {
    const dataKeys = new Map(this.#dataKeys);
    this.#backup = { disk: this.machine.disk.copy(), snapshot: this.oracle.snapshot(), dataKeys };
  }

  /** Call this only while the machine is off. Each backup is restored at most once. */
  restoreBackup(): boolean {
    if (!this.#backup) return false;
    this.machine.disk = this.#backup.disk;
    this.oracle.replaceDisk(this.#backup.snapshot);
    this.#dataKeys = this.#backup.dataKeys;
    this.#backup = undefined;
    this.setDisk("working");
    return true;
  }

  damageState(): void {
    this.machine.disk.put(STATE, "damaged");
    this.oracle.replaceDisk();
    this.#mayBeSetAside++;
  }

  /**
   * Stores a data key, as an application does before it encrypts. Once the call has returned, the key must
   * never be lost.
   */
  async storeDataKey(): Promise<void> {
    const name = `key-${this.#dataKeys.size}`;
    const keystore = await this.machine.openKeystore("files");
    const stored = await keystore.create(name, Buffer.from(name.repeat(4))).catch(() => undefined);
    if (stored) this.#dataKeys.set(name, stored);
  }

  async checkData(): Promise<void> {
    const keystore = await this.machine.openKeystore("files");
    for (const [name, key] of this.#dataKeys) {
      const found = await keystore.get(name).catch(() => undefined);
      if (!found?.equals(key)) this.#fail("a key to the customer's data is lost");
    }
    const setAside = this.machine.disk.paths().filter((path) => path.startsWith(`${STATE}.aside`));
    if (setAside.length > this.#mayBeSetAside) this.#fail("a state that nobody damaged did not load");
  }

  #detectStateLoaded(): void {
    const id = this.machine.running ? this.machine.agent.core.licensing.machineId() : undefined;
    if (this.#isOpen || id === undefined) return;
    this.#isOpen = true;
    this.#waited = 0;
    this.oracle.agentOpened(this.#disk === "full");
    this.#machineId ??= id;
    if (id !== this.#machineId)
      this.#timeline.violation ??= new Violation(this.name, "its machine id has changed");
  }

  #takePause(): number {
    const paused = this.#pausedFor;
    this.#pausedFor = 0;
    return paused;
  }

  #fail(message: string): never {
    throw new Violation(this.name, message);
  }
}
