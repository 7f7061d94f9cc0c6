/**
 * The agent's audit log. Recording never blocks and never throws, so an unwritable log cannot stop a licensed
 * program.
 */
import type { KeyObject } from "node:crypto";
import type { Keystore } from "../../keystore/keystore.ts";
import { MINUTE } from "../../platform/duration.ts";
import { toLeaseholdError } from "../../platform/errors.ts";
import { serial } from "../../platform/serial.ts";
import type { Cancel } from "../../platform/timer.ts";
import type { Alert } from "../../protocol/drm.ts";
import type { Validation } from "../../protocol/token.ts";
import type { AgentContext } from "../core/context.ts";
import type { Licensing } from "../core/licensing.ts";
import { Chain } from "./chain.ts";
import { auditDirectory, ensureAuditKey } from "./key.ts";
import type { AuditEntry, ChainName } from "./record.ts";

type AuditContext = Pick<AgentContext, "dataDir" | "settings" | "clock" | "disk" | "log">;
type Machine = Pick<Licensing, "now" | "machineId">;

export class AuditLog {
  readonly #context: AuditContext;
  readonly #machine: Machine;
  readonly #events: Chain;
  readonly #validations: Chain;
  readonly #enqueue = serial();
  #keystore: Keystore | undefined;
  #key: KeyObject | undefined;
  #isWriteWaiting = false;
  #failure: string | undefined;
  #cancelRetry: Cancel | undefined;
  #isClosed = false;
  /** Validations in the current minute: how many were recorded one by one, and counts by reason for the rest. */
  #minute: { recorded: number; summed: Map<string, number>; cancel: Cancel } | undefined;

  constructor(context: AuditContext, machine: Machine) {
    this.#context = context;
    this.#machine = machine;
    this.#events = this.#chain("events");
    this.#validations = this.#chain("validations");
  }

  /**
   * Starts writing to disk. Until this call, records are queued in memory. It is called again after the keystore
   * is reset.
   */
  open(keystore: Keystore): Promise<void> {
    return this.#enqueue(() => {
      [this.#keystore, this.#key] = [keystore, undefined];
      for (const chain of [this.#events, this.#validations]) chain.forgetPosition();
      return this.#write();
    });
  }

  /** `fields` must never contain a secret or a complete licence key. */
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
    if (minute.recorded >= this.#context.settings.audit.validations_per_minute) {
      minute.summed.set(reason, (minute.summed.get(reason) ?? 0) + 1);
      return;
    }
    minute.recorded++;
    const outcome = result.valid ? { package: result.package, token_id: result.token_id } : { reason };
    this.#validations.add(this.#entry("validation_attempt", { secret_version }));
    this.#validations.add(this.#entry(outcomeEvent(reason), { secret_version, ...outcome }));
    this.#writeSoon();
  }

  /** Resolves when all records so far are on disk, or when writing them has failed. */
  flush(): Promise<void> {
    this.#recordSums();
    return this.#enqueue(() => this.#write());
  }

  alerts(): Alert[] {
    if (this.#failure === undefined) return [];
    return [{ severity: "warning", name: "audit_unwritable", message: this.#failure }];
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
      maxBytes: (settings.audit.max_megabytes * 1_000_000) / 2,
      agentId: () => this.#machine.machineId() ?? "",
      entry: (event, fields) => this.#entry(event, fields),
    });
  }

  #entry(event: string, fields?: object): AuditEntry {
    return { timestamp: new Date(this.#machine.now()).toISOString(), event, ...fields };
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
    void this.#enqueue(() => {
      this.#isWriteWaiting = false;
      return this.#write();
    });
  }

  async #write(): Promise<void> {
    const { disk, dataDir, clock, log } = this.#context;
    const keystore = this.#keystore;
    if (!keystore || this.#isClosed || !(this.#events.isBehind || this.#validations.isBehind)) return;
    this.#cancelRetry?.();
    this.#cancelRetry = undefined;
    try {
      const key = this.#key ?? (await ensureAuditKey(keystore, disk, auditDirectory(dataDir)));
      this.#key = key;
      await this.#events.flush(key);
      await this.#validations.flush(key);
      this.#failure = undefined;
    } catch (thrown) {
      const { message, code } = toLeaseholdError(thrown, "write the audit log");
      if (this.#failure === undefined) log("warn", "audit records wait in memory", { code, cause: message });
      this.#failure = message;
      this.#cancelRetry = clock.after(MINUTE, () => void this.#enqueue(() => this.#write()));
    }
  }
}

function outcomeEvent(reason: string): string {
  return reason === "valid" ? "validation_success" : "validation_failed";
}
