import { DAY, MINUTE } from "../src/platform/duration.ts";
import { FakeClock } from "../test/support/fake-clock.ts";
import { LossyDisk } from "../test/support/lossy-disk.ts";
import { DATA_DIR, Machine } from "../test/support/machine.ts";
import { DiagnosisCheck } from "./diagnosis.ts";
import { Network } from "./network.ts";
import type { Lease } from "./oracle/holdings.ts";
import type { License } from "./oracle/license.ts";
import { type DiskSnapshot, type Expectation, MachineOracle } from "./oracle/machine.ts";
import type { Origin } from "./oracle/wire.ts";
import { type Timeline, Violation } from "./timeline.ts";
import type { SimulatedVendor } from "./vendor.ts";

const STATE = `${DATA_DIR}/state.enc`;
/** Without a network, an agent makes dozens of attempts around each boot and deadline. Late timers leave out most. */
const SHORTEST_OFFLINE_TIMER = 5 * MINUTE;
const PACKAGES = ["pro", "addon"];

/**
 * One machine that runs the real agent and is checked by an oracle. Its methods are the events that can happen
 * to it.
 */
export class SimulatedMachine {
  readonly name: string;
  readonly machine: Machine;
  readonly network: Network;
  readonly oracle: MachineOracle;
  readonly diagnosis: DiagnosisCheck;
  /** The id of the licence that the customer pays for now. */
  licenseId = "";
  power: "on" | "asleep" | "off" = "off";
  readonly #timeline: Timeline;
  readonly #vendor: SimulatedVendor;
  #disk: Parameters<MachineOracle["setDisk"]>[0] = "working";
  #isOpen = false;
  /** Whether the agent has a seat or has been asked to get one, and so must call the server. */
  #needsServer = false;
  #startedWith = "";
  #stateLosses = 0;
  #pausedFor = 0;
  /** Running time without any fault, since the last reply or since the agent's state became readable. */
  #waited = 0;
  #machineId: string | undefined;
  #dataKeys = new Map<string, Buffer>();
  #backup:
    | { disk: LossyDisk; snapshot: DiskSnapshot; dataKeys: Map<string, Buffer>; stateLosses: number }
    | undefined;
  #mayBeSetAside = 0;

  constructor(name: string, timeline: Timeline, vendor: SimulatedVendor, checkpointInterval: number) {
    this.name = name;
    this.#timeline = timeline;
    this.#vendor = vendor;
    this.oracle = new MachineOracle(checkpointInterval);
    this.network = new Network(this, timeline, vendor);
    this.diagnosis = new DiagnosisCheck(this, timeline, vendor);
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
    const { clock } = this.machine;
    const after = clock.after.bind(clock);
    clock.waitForIdle = () => this.machine.idle();
    clock.after = (delay, callback) =>
      after(
        this.#isOpen && !this.network.isHealthy ? Math.max(delay, SHORTEST_OFFLINE_TIMER) : delay,
        callback,
      );
  }

  get diskWorks(): boolean {
    return this.#disk === "working";
  }

  get license(): License {
    return this.#vendor.license(this.licenseId);
  }

  /** Whether a person can give the agent a command. */
  get isReady(): boolean {
    return this.power === "on" && this.machine.running && this.#isOpen && !this.machine.keystoreFault;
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
    const unhindered = this.#isOpen
      ? this.#needsServer && this.#canReachServer()
      : !this.machine.keystoreFault;
    const able = this.power === "on" && this.machine.running && this.diskWorks && unhindered;
    this.#waited = able ? this.#waited + duration : 0;
  }

  /** Checks the agent's verdict on each package against the oracle, and counts what was expected. */
  verify(counts: Record<Expectation, number>): void {
    if (this.power !== "on" || !this.machine.running) return;
    this.#detectStateLoaded();
    for (const name of PACKAGES) {
      const expectation = this.oracle.expectation(name, this.#timeline.now, this.machine.clock.now());
      const { licensed, reason, features, expiry_date } = this.machine.check(name);
      if (expectation === "must run" && !licensed)
        this.#fail(`a paying customer is locked out of ${name}: ${reason}`);
      if (expectation === "must stop" && licensed) this.#fail(`${name} has ended, and still works`);
      const isExpected = ({ license, packageEnds }: Lease): boolean =>
        license.features.users === features.users && packageEnds[name] === Date.parse(expiry_date) + DAY;
      if (licensed && !this.oracle.possibleTerms().some(isExpected))
        this.#fail(
          `${name} runs until ${expiry_date} for ${features.users} users, which are not the newest terms`,
        );
      counts[expectation]++;
    }
    if (this.#waited > this.license.interval + MINUTE) this.#fail("the agent has stopped trying");
  }

  /** Called when a request with an acceptable timestamp has received its own reply. */
  answered(): void {
    this.#waited = 0;
  }

  /** A command restarts the agent's wait between failed attempts, and a file may stand in for a heartbeat. */
  async ask<Result>(op: string, args: Record<string, unknown>): Promise<Result> {
    const { last_error, licensed, activated } = this.machine.status();
    // A user's activation of another key takes the place of the one at the start, and ends with a refusal.
    if (op === "activate" && !activated && this.license.key !== this.#startedWith) this.#needsServer = false;
    if (op !== "request" || last_error || !licensed) this.#waited = 0;
    return this.machine.ask<Result>(op, args);
  }

  deactivated(): void {
    this.#needsServer = false;
    this.diagnosis.serverMisled();
  }

  origin(): Origin {
    return { computer: this.name, madeAt: this.#timeline.now, stateLosses: this.#stateLosses };
  }

  boot(): void {
    this.machine.clock.reboot(this.#takePause());
    this.oracle.booted();
    this.power = "on";
  }

  async startAgent(): Promise<void> {
    const { key, fingerprint } = this.license;
    this.#needsServer = !fingerprint;
    this.#startedWith = key;
    await this.machine.start(fingerprint ? undefined : { license: this.#vendor.files.get(key) });
    this.#detectStateLoaded();
  }

  async endAgent(how: "stop" | "kill" | "power cut"): Promise<void> {
    if (how === "stop") await this.machine.stop();
    else if (how === "kill") this.machine.kill();
    else this.machine.cutPower(this.#timeline.pick([() => 0, () => 1, this.#timeline.random]));
    this.oracle.agentEnded(how === "stop");
    this.#isOpen = false;
    if (!this.diskWorks) this.#stateMayBeLost();
    if (this.#disk === "about to lose power" && how !== "stop") this.setDisk("working");
  }

  async wake(): Promise<void> {
    this.power = "on";
    await this.machine.clock.sleep(this.#takePause());
  }

  setDisk(state: Parameters<MachineOracle["setDisk"]>[0]): void {
    this.#disk = state;
    this.machine.disk.fault = state === "full" ? "ENOSPC" : undefined;
    if (state === "about to lose power")
      this.machine.disk.cutPowerAt(Math.floor(this.#timeline.random() * 12));
    this.oracle.setDisk(state);
  }

  takeBackup(): void {
    const dataKeys = new Map(this.#dataKeys);
    this.#backup = {
      disk: this.machine.disk.copy(),
      snapshot: this.oracle.snapshot(),
      dataKeys,
      stateLosses: this.#stateLosses,
    };
  }

  /** Call this only while the machine is off. Each backup is restored at most once. */
  restoreBackup(): boolean {
    if (!this.#backup) return false;
    if (this.#stateLosses > this.#backup.stateLosses) this.diagnosis.identityForked();
    this.machine.disk = this.#backup.disk;
    this.oracle.replaceDisk(this.#backup.snapshot);
    this.#dataKeys = this.#backup.dataKeys;
    this.#backup = undefined;
    this.#stateMayBeLost();
    this.setDisk("working");
    return true;
  }

  damageState(): void {
    this.machine.disk.put(STATE, "damaged");
    this.oracle.stateDestroyed();
    this.#stateMayBeLost();
    this.#mayBeSetAside++;
  }

  /** Removes the data directory and its backup, and installs the present software. The machine must be off. */
  reinstall(): void {
    this.machine.disk = new LossyDisk();
    this.machine.vendor = this.#vendor.vendor;
    this.oracle.replaceDisk();
    this.diagnosis.reinstalled();
    this.#machineId = undefined;
    this.#backup = undefined;
    this.#dataKeys = new Map();
  }

  /** Installs the present vendor file. The agent must be stopped. */
  updateSoftware(): void {
    this.machine.vendor = this.#vendor.vendor;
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

  #canReachServer(): boolean {
    const { addresses } = this.#vendor;
    return (
      this.network.isHealthy &&
      (addresses.has(this.machine.vendor.file.server_url ?? "") || this.oracle.knowsAnyOf(addresses))
    );
  }

  #stateMayBeLost(): void {
    this.#stateLosses++;
    this.diagnosis.serverMisled();
  }

  #detectStateLoaded(): void {
    const id = this.machine.running ? this.machine.agent.core.licensing.machineId() : undefined;
    if (this.#isOpen || id === undefined) return;
    this.#isOpen = true;
    this.#waited = 0;
    this.oracle.agentOpened(this.#disk === "full", this.#timeline.now, this.machine.clock.now());
    this.#machineId ??= id;
    if (id !== this.#machineId) this.#timeline.report(this.name, "its machine id has changed");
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
