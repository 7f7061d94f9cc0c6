/** When to ask for the next secret, and how the asking has gone. */
import { backoff } from "../../platform/backoff.ts";
import { HOUR, SECOND } from "../../platform/duration.ts";
import type { LeaseholdError } from "../../platform/errors.ts";
import { rotationLead } from "../../protocol/secrets.ts";
import type { AgentContext } from "../core/context.ts";
import type { SecretEventLog } from "./event-log.ts";
import type { Secret } from "./keyring.ts";

const RETRY = { base: 2 * SECOND, cap: HOUR, jitter: 0.2 };
const SOONEST = 50;
const NEVER = Number.POSITIVE_INFINITY;

type Waiter = (outcome: Secret | LeaseholdError) => void;

export class Rotation {
  /** In a row. */
  failures = 0;
  readonly totals = { succeeded: 0, failed: 0 };
  /** An administrator asked for one. */
  isWanted = false;
  /** As the server last said. */
  rotateAt: number | undefined;
  readonly #context: AgentContext;
  readonly #eventLog: SecretEventLog;
  #isInitiated = false;
  /** Whether the request on its way asks for a secret, and who waits for what comes of it. */
  #attempt: Waiter[] | undefined;
  #waiting: Waiter[] = [];
  /** In uptime. */
  #notBefore = 0;

  constructor(context: AgentContext, eventLog: SecretEventLog) {
    this.#context = context;
    this.#eventLog = eventLog;
  }

  /** In proven time. */
  dueAt(active: Secret | undefined): number {
    if (this.isWanted || !active) return 0;
    return this.rotateAt ?? active.valid_until - rotationLead(active.valid_until - active.valid_from);
  }

  /** Milliseconds until a heartbeat should be sent for the sake of a rotation. */
  nextRequestIn(active: Secret | undefined, now: number): number {
    return Math.max(this.dueAt(active) - now, this.#notBefore - this.#context.clock.uptime());
  }

  /** A heartbeat is on its way. If it is lost, the agent's own retries carry the request. */
  markRequested(): void {
    this.#notBefore = NEVER;
  }

  requestManual(waiter: Waiter): void {
    this.isWanted = true;
    this.#waiting.push(waiter);
  }

  begin(): void {
    this.#initiate();
    this.#attempt = [...(this.#attempt ?? []), ...this.#waiting.splice(0)];
  }

  /**
   * The server answered with no new secret. Returns false if it owed one. Proven time runs ahead of the
   * server's by the journey of a request, so a request that was due by a moment came early, and is repeated.
   */
  handleNoNewSecret(active: Secret | undefined, now: number): boolean {
    const { clock, settings } = this.#context;
    const overdue = now - this.dueAt(active);
    if (overdue > settings.network.timeout) return false;
    this.#clear(overdue < 0 ? 0 : clock.uptime() + Math.max(SOONEST, overdue));
    return true;
  }

  succeeded(secret: Secret): void {
    this.begin();
    const { version, rotation_source } = secret;
    this.#eventLog.record("rotation_succeeded", { secret_version: version, rotation_source });
    this.#context.log("info", "secret rotated", { version, rotation_source });
    this.totals.succeeded++;
    for (const waiter of this.#attempt ?? []) waiter(secret);
    this.#isInitiated = false;
    this.isWanted = false;
    this.#clear(0);
  }

  /** `retry` is for a server that answered: the agent sees no reason of its own to ask again early. */
  failed(error: LeaseholdError, retry: boolean): void {
    const { clock, random } = this.#context;
    if (!this.#attempt) {
      if (retry && this.#notBefore === NEVER) this.#notBefore = clock.uptime() + RETRY.base;
      return;
    }
    const failures = ++this.failures;
    this.totals.failed++;
    this.#notBefore = retry ? clock.uptime() + backoff(failures, RETRY, random()) : NEVER;
    // Weeks offline must not fill the log: after the first few, only every doubling is recorded.
    if (failures <= 4 || Number.isInteger(Math.log2(failures))) {
      this.#eventLog.record("rotation_failed", { failures, code: error.code });
    }
    for (const waiter of this.#attempt) waiter(error);
    this.#attempt = undefined;
  }

  #clear(notBefore: number): void {
    this.failures = 0;
    this.#notBefore = notBefore;
    this.#attempt = undefined;
  }

  #initiate(): void {
    if (!this.#isInitiated) this.#eventLog.record("rotation_initiated", { manual: this.isWanted });
    this.#isInitiated = true;
  }
}
