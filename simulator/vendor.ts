import { existsSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { DAY, HOUR, MINUTE } from "../src/platform/duration.ts";
import { resolveSettings } from "../src/platform/settings/index.ts";
import { loadVendor, type Vendor } from "../src/protocol/vendor.ts";
import { retireSigningKeys, rotateSigningKey } from "../src/server/api/admin/root-key.ts";
import { backUp } from "../src/server/app/backup.ts";
import { initialize } from "../src/server/app/initialize.ts";
import { type NodeOptions, openNode, type ServerNode } from "../src/server/app/node.ts";
import { restore } from "../src/server/app/restore.ts";
import type { IssuedLicense as Issued } from "../src/server/licensing/licenses/views.ts";
import { FakeClock } from "../test/support/fake-clock.ts";
import type { LicenseRecord, ServerModel } from "./oracle/server.ts";
import type { Timeline } from "./timeline.ts";

/**
 * The terms and status that the vendor wants. After a restore, the server may differ from them until they are
 * applied again.
 */
export type DesiredLicense = Pick<
  LicenseRecord,
  "key" | "status" | "expiresAt" | "grace" | "interval" | "budget"
>;

/** The real server on real SQLite, with simulated operators who back it up, restore it and rotate its keys. */
export class SimulatedVendor {
  readonly clock: FakeClock;
  model: ServerModel = new Map();
  /** Each licence's file, by its key. */
  readonly files = new Map<string, string>();
  isDown = false;
  node!: ServerNode;
  /** The first vendor file. Machines never get another. */
  vendor!: Vendor;
  readonly #timeline: Timeline;
  readonly #options: NodeOptions;
  readonly #desiredLicenses = new Map<string, DesiredLicense>();
  #rootKey = "";
  #backedUp: ServerModel | undefined;

  constructor(timeline: Timeline) {
    this.#timeline = timeline;
    this.clock = new FakeClock(timeline.now);
    // Uses a RAM disk if there is one, because the server syncs every write.
    const dataDir = mkdtempSync(
      join(existsSync("/dev/shm") ? "/dev/shm" : tmpdir(), "leasehold-simulation-"),
    );
    const settings = resolveSettings({ secrets: { rotate_every: "14d", grace: "30d" } }, undefined, {});
    this.#options = { dataDir, settings, clock: this.clock };
  }

  async open(): Promise<void> {
    const made = await initialize(this.#options, "https://licensing.test");
    this.vendor = loadVendor(made.vendor_file);
    this.#rootKey = made.root_key_file;
    this.node = await openNode(this.#options);
    this.#timeline.every(7 * DAY, () => this.node.scheduler.runDue());
    this.#timeline.every(60 * DAY, () => this.#goDown());
    this.#timeline.every(45 * DAY, () => this.#backUp());
    this.#timeline.every(150 * DAY, () => this.#restore());
    this.#timeline.every(200 * DAY, () => this.#rotateKey());
  }

  async close(): Promise<void> {
    await this.node?.close();
    rmSync(this.#options.dataDir, { recursive: true, force: true });
  }

  /** Issues or updates the licence on the server, so that it matches `desired`. */
  async applyLicense(desired: DesiredLicense): Promise<void> {
    const { key, status, expiresAt, grace, interval, budget } = desired;
    this.#desiredLicenses.set(key, desired);
    const known = this.model.get(key);
    if (known?.status === "revoked") return;
    const terms = {
      expiry_date: new Date(expiresAt - 1).toISOString().slice(0, 10),
      grace_seconds: grace / 1000,
    };
    const fixed = {
      heartbeat_interval_seconds: interval / 1000,
      offline_policy: budget ? "budget" : "window",
    };
    const rest = { license_key: key, customer: "Customer", packages: ["pro"], on_copy: "refuse" };
    if (known) await this.node.admin("PATCH", `/licenses/${key}`, terms);
    else
      this.files.set(
        key,
        (await this.node.admin<Issued>("POST", "/licenses", { ...terms, ...fixed, ...rest })).file,
      );
    const verb = { active: "resume", suspended: "suspend", revoked: "revoke" }[status];
    const { updated_at } = await this.node.admin<{ updated_at: string }>("POST", `/licenses/${key}/${verb}`);
    const fresh = { spent: 0, releasedAt: undefined, seatIsTaken: false };
    this.model.set(key, { ...fresh, ...known, ...desired, changedAt: Date.parse(updated_at) });
  }

  async release(key: string, machineId: string): Promise<boolean> {
    const entry = this.model.get(key);
    if (!entry?.seatIsTaken || entry.status === "revoked") return false;
    await this.node.admin("POST", `/machines/${machineId}/release`);
    Object.assign(entry, { releasedAt: this.#timeline.now, seatIsTaken: false });
    return true;
  }

  #goDown(): void {
    this.#timeline.record("server", "server outage");
    this.isDown = true;
    this.#timeline.after(this.#timeline.randomDuration(MINUTE, 5 * DAY), () => {
      this.isDown = false;
    });
  }

  get #backupFile(): string {
    return join(this.#options.dataDir, "backup");
  }

  async #backUp(): Promise<void> {
    this.#timeline.record("server", "server backup");
    await backUp(this.node.context, this.#backupFile, { withKey: false, overwrite: true });
    this.#backedUp = structuredClone(this.model);
  }

  async #restore(): Promise<void> {
    if (!this.#backedUp) return;
    this.#timeline.record("server", "server restored");
    await this.node.close();
    const { replaced } = await restore(
      { ...this.#options, confirm: async () => undefined },
      this.#backupFile,
    );
    if (replaced) rmSync(replaced, { recursive: true });
    this.node = await openNode(this.#options);
    this.model = structuredClone(this.#backedUp);
    this.#timeline.after(this.#timeline.randomDuration(HOUR, 10 * DAY), async () => {
      this.#timeline.record("server", "lost changes repeated");
      for (const desired of this.#desiredLicenses.values()) await this.applyLicense(desired);
    });
  }

  async #rotateKey(): Promise<void> {
    this.#timeline.record("server", "signing key rotated");
    await rotateSigningKey(this.node.admin, this.#rootKey);
    if (this.#timeline.random() < 0.5) return;
    this.#timeline.record("server", "signing keys retired");
    await retireSigningKeys(this.node.admin, this.#rootKey);
  }
}
