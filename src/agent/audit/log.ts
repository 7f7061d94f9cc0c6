/** The agent's audit log. Recording never waits and never throws: a log that cannot be written stops nobody. */
import type { KeyObject } from "node:crypto";
import type { Keystore } from "../../keystore/keystore.ts";
import type { Cancel, Clock } from "../../platform/clock.ts";
import type { Disk } from "../../platform/disk.ts";
import { MINUTE } from "../../platform/duration.ts";
import { toLeaseholdError } from "../../platform/errors.ts";
import type { Log } from "../../platform/log.ts";
import { serial } from "../../platform/serial.ts";
import type { Settings } from "../../platform/settings/index.ts";
import type { Alert } from "../../protocol/drm.ts";
import type { Validation } from "../../protocol/token.ts";
import { Chain } from "./chain.ts";
import { auditDirectory, ensureAuditKey } from "./key.ts";
import type { AuditEntry, ChainName } from "./record.ts";

export interface AuditContext {
  dataDir: string;
  settings: Settings["audit"];
  clock: Clock;
  disk: Disk;
  log: Log;
  keystore(): Keystore | Promise<Keystore>;
  /** The machine's id, where it is known yet. */
  agentId(): string | undefined;
  now(): number;
}

export class AuditLog {
  readonly #context: AuditContext;
  readonly #events: Chain;
  readonly #validations: Chain;
  readonly #inTurn = serial();
  #key: KeyObject | undefined;
  #isWriteWaiting = false;
  #failure: string | undefined;
  #cancelRetry: Cancel | undefined;
  #isClosed = false;
  /** Validations in the present minute: how many were recorded, and the rest by reason. */
  #minute: { recorded: number; summed: Map<string, number>; cancel: Cancel } | undefined;

  constructor(context: AuditContext) {
    this.#context = context;
    this.#events = this.#chain("events");
    this.#validations = this.#chain("validations");
  }

  /** `fields` never hold a secret or a whole licence key. */
  record(event: string, fields?: object): void {
    this.#events.add(this.#entry(event, fields));
    this.#writeSoon();
  }

  recordValidation(result: Validation): void {
    this.#minute ??= {
      recorded: 0,
      summed: new Map(),
      cancel: this.#context.clock.after(MINUTE, () => this.#endMinute()),
    };
    const minute = this.#minute;
    const { reason, secret_version } = result;
    if (minute.recorded >= this.#context.settings.validations_per_minute) {
      minute.summed.set(reason, (minute.summed.get(reason) ?? 0) + 1);
      return;
    }
    minute.recorded++;
    const outcome = result.valid ? { package: result.package, token_id: result.token_id } : { reason };
    this.#validations.add(this.#entry("validation_attempt", { secret_version }));
    this.#validations.add(this.#entry(outcomeEvent(reason), { secret_version, ...outcome }));
    this.#writeSoon();
  }

  /** Resolves once everything so far is on disk, or could not be written. */
  flush(): Promise<void> {
    this.#recordSums();
    return this.#inTurn(() => this.#write());
  }

  alerts(): Alert[] {
    if (this.#failure === undefined) return [];
    return [{ severity: "warning", name: "audit_unwritable", message: this.#failure }];
  }

  /** For when the keystore has started afresh. */
  forgetKey(): void {
    this.#key = undefined;
  }

  async close(): Promise<void> {
    await this.flush();
    this.#isClosed = true;
    this.#minute?.cancel();
    this.#cancelRetry?.();
  }

  #chain(name: ChainName): Chain {
    const { disk, dataDir, settings } = this.#context;
    return new Chain({
      disk,
      directory: auditDirectory(dataDir),
      name,
      maxBytes: (settings.max_megabytes * 1_000_000) / 2,
      entry: (event, fields) => this.#entry(event, fields),
    });
  }

  #entry(event: string, fields?: object): AuditEntry {
    const timestamp = new Date(this.#context.now()).toISOString();
    return { timestamp, event, agent_id: this.#context.agentId() ?? "", ...fields };
  }

  #endMinute(): void {
    this.#recordSums();
    this.#minute = undefined;
    if (this.#validations.isBehind) this.#writeSoon();
  }

  #recordSums(): void {
    const summed = this.#minute?.summed;
    if (!summed?.size) return;
    const total = [...summed.values()].reduce((sum, count) => sum + count);
    this.#validations.add(this.#entry("validation_attempt", { count: total }));
    for (const [reason, count] of summed) {
      this.#validations.add(
        this.#entry(outcomeEvent(reason), reason === "valid" ? { count } : { reason, count }),
      );
    }
    summed.clear();
  }

  #writeSoon(): void {
    if (this.#isWriteWaiting || this.#cancelRetry) return;
    this.#isWriteWaiting = true;
    void this.#inTurn(() => {
      this.#isWriteWaiting = false;
      return this.#write();
    });
  }

  async #write(): Promise<void> {
    const { keystore, disk, dataDir, clock, log } = this.#context;
    if (this.#isClosed || !(this.#events.isBehind || this.#validations.isBehind)) return;
    this.#cancelRetry?.();
    this.#cancelRetry = undefined;
    try {
      const key = this.#key ?? (await ensureAuditKey(await keystore(), disk, auditDirectory(dataDir)));
      this.#key = key;
      await this.#events.flush(key);
      await this.#validations.flush(key);
      this.#failure = undefined;
    } catch (thrown) {
      const { message, code } = toLeaseholdError(thrown, "write the audit log");
      if (this.#failure === undefined) log("warn", "audit records wait in memory", { code, cause: message });
      this.#failure = message;
      this.#cancelRetry = clock.after(MINUTE, () => void this.#inTurn(() => this.#write()));
    }
  }
}

function outcomeEvent(reason: string): string {
  return reason === "valid" ? "validation_success" : "validation_failed";
}
