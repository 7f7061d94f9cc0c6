import { release } from "node:os";
import { HOUR } from "../../platform/duration.ts";
import { codeOf } from "../../platform/errors.ts";
import { parseObject } from "../../platform/json.ts";
import { TELEMETRY_PATH } from "../../protocol/snapshots.ts";
import type { DeviceReport, RekeyUrgency } from "../../protocol/snapshots-telemetry.ts";
import type { Post } from "../remote.ts";
import type { System } from "../system.ts";
import type { Records } from "./records.ts";

const GB = 1e9;
/**
 * A device reports this often even without events, because the server's alerts use percentages of active
 * devices.
 */
const REPORT_EVERY = 6 * HOUR;

export class Telemetry {
  #system: System;
  #records: Records;
  #appVersion: string;
  #reportedAt = Number.NEGATIVE_INFINITY;

  constructor(system: System, records: Records, appVersion = "") {
    this.#system = system;
    this.#records = records;
    this.#appVersion = appVersion;
  }

  /**
   * Sends the queued events. It never rejects: events that were not delivered stay queued for the next
   * report.
   */
  async report(post: Post, status: RekeyUrgency): Promise<void> {
    const { clock, log } = this.#system;
    const { device, events, sequence } = this.#records.current;
    if (events.length === 0 && clock.uptime() - this.#reportedAt < REPORT_EVERY) return;
    try {
      const { total } = await this.#system.space(this.#system.dataDir);
      const report: DeviceReport = {
        device,
        platform: label(`${process.platform} ${Number.parseInt(release(), 10)}`),
        app_version: label(this.#appVersion),
        storage_tier: tierOf(total),
        status,
        events,
      };
      await post(TELEMETRY_PATH, report, parseObject);
      this.#reportedAt = clock.uptime();
      await this.#records.change((now) => ({
        events: now.events.filter((event) => event.sequence > sequence),
      }));
    } catch (error) {
      log("debug", "could not report the database's events", { cause: codeOf(error) });
    }
  }
}

function label(text: string): string {
  return text.replace(/[^\w.+ -]/g, "_").slice(0, 40) || "unknown";
}

function tierOf(diskBytes: number): DeviceReport["storage_tier"] {
  if (diskBytes < 64 * GB) return "small";
  return diskBytes < 256 * GB ? "medium" : "large";
}
