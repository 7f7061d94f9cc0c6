/** Keeps a machine supplied with secrets: it rides on heartbeats, and wakes only when something is due. */
import type { Cancel } from "../../platform/clock.ts";
import { type LeaseholdError, toLeaseholdError } from "../../platform/errors.ts";
import type { JsonObject } from "../../platform/json.ts";
import { serial } from "../../platform/serial.ts";
import type { Alert } from "../../protocol/drm.ts";
import { parseSecretsAnswer, type SecretsAnswer } from "../../protocol/secrets.ts";
import type { AuditLog } from "../audit/log.ts";
import type { AgentContext } from "../context.ts";
import type { Licensing } from "../licensing.ts";
import type { Rider, RiderKeys } from "../rider.ts";
import { type SecretsHealth, secretAlerts } from "./alerts.ts";
import { erasable, nextCleanup } from "./cleanup.ts";
import { Intake, rotationFailure } from "./intake.ts";
import { Journal } from "./journal.ts";
import { activeIn, isLive, type KeyringEvent, nextDeadline, type Secret } from "./keyring.ts";
import { reportOf, statusOf } from "./report.ts";
import { Rotation } from "./rotation.ts";
import { isLicenseOver } from "./validate.ts";
import { Vault } from "./vault.ts";

export class Keeper implements Rider {
  readonly name = "secrets";
  readonly journal: Journal;
  readonly vault: Vault;
  readonly rotation: Rotation;
  readonly #context: AgentContext;
  readonly #licensing: Licensing;
  readonly #inTurn = serial();
  #intake: Intake | undefined;
  /** False once a server that knows nothing of secrets, such as Sentinel's, has answered. */
  #isOffered = true;
  /** In uptime. */
  #absentSince: number | undefined;
  #lastCleanup = 0;
  #cancelTimer: Cancel | undefined;
  #unsubscribe: Cancel | undefined;

  constructor(context: AgentContext, licensing: Licensing, audit: AuditLog) {
    this.#context = context;
    this.#licensing = licensing;
    this.journal = new Journal(audit, context.clock);
    this.vault = new Vault(context, licensing, this.journal);
    this.rotation = new Rotation(context, this.journal);
  }

  open(keys: RiderKeys): Promise<void> {
    return this.change(async () => {
      await this.vault.open(keys);
      await this.vault.enforce([{ type: "time" }]);
      this.#intake = new Intake(this.vault, this.journal, keys.encryptionKey);
      // The agent heartbeats when it starts. Timers stand still in sleep, and waking counts as a change.
      this.rotation.asked();
      this.#unsubscribe ??= this.#licensing.onChange(() => this.#schedule());
    });
  }

  report(): JsonObject | undefined {
    if (!this.vault.isOpen) return undefined;
    if (this.#isFetching && this.#isDue) this.rotation.begin();
    const { max_grace } = this.#context.settings.secrets;
    return { ...reportOf(this.vault.keyring, max_grace, this.rotation.isWanted, this.#proven) };
  }

  receive(grant: JsonObject | undefined, delivery: "network" | "file"): Promise<void> {
    return this.change(async () => {
      const answer = parseSecretsAnswer(grant);
      this.#isOffered = grant !== undefined || this.vault.keyring.length > 0;
      if (!answer)
        return this.rotation.failed(rotationFailure("The server's reply says nothing of secrets"), false);
      await this.#take(answer, delivery === "network").catch((error: unknown) => {
        this.rotation.failed(toLeaseholdError(error, "rotate the secret"), true);
      });
    });
  }

  missed(error: LeaseholdError): void {
    this.rotation.failed(error, false);
    this.#schedule();
  }

  health(): SecretsHealth {
    const { keyring } = this.vault;
    const { failures } = this.rotation;
    const left = (activeIn(keyring)?.valid_until ?? 0) - this.#licensing.now();
    return {
      isExpected: this.#isExpected,
      absentFor:
        this.#absentSince === undefined ? undefined : this.#context.clock.uptime() - this.#absentSince,
      expiresIn: left > 0 ? left : undefined,
      isDegraded: left <= 0 && keyring.some(isLive),
      inGrace: keyring.filter(({ state }) => state === "grace").length,
      isOnSchedule: failures === 0 && this.#licensing.isOnline(),
      failures,
    };
  }

  alerts(): Alert[] {
    const isUnresolved = !this.vault.keyring.some(isLive) && this.#isExpected;
    return [...this.journal.alerts(isUnresolved), ...secretAlerts(this.health()), ...this.vault.alerts()];
  }

  status(): JsonObject {
    return statusOf(this.vault.keyring, this.health());
  }

  forget(): Promise<void> {
    return this.change(() => this.vault.forget());
  }

  close(): Promise<void> {
    this.#unsubscribe?.();
    this.#unsubscribe = undefined;
    this.#cancelTimer?.();
    return this.#inTurn(() => this.vault.close());
  }

  /** Runs one change to the vault at a time, and looks afterwards for what is due next. */
  change<T>(work: () => Promise<T>): Promise<T> {
    return this.#inTurn(() => work().finally(() => this.#schedule()));
  }

  async erase(secrets: Secret[]): Promise<LeaseholdError | undefined> {
    const versions = secrets.map(({ version }) => version);
    const failure = await this.vault.enforce([{ type: "erase", versions }]);
    if (versions.length > 0) this.journal.record("secrets_erased", { versions });
    return failure;
  }

  get #proven(): number {
    return this.#licensing.provenTime() ?? 0;
  }

  get #isDue(): boolean {
    return this.#proven >= this.rotation.dueAt(activeIn(this.vault.keyring));
  }

  get #isExpected(): boolean {
    const hasSource = this.vault.keyring.length > 0 || (this.#isOffered && this.#licensing.isOnline());
    return hasSource && this.vault.isOpen && !isLicenseOver(this.#licensing.standing());
  }

  get #isFetching(): boolean {
    return this.rotation.isWanted || (this.#licensing.isOnline() && this.#isExpected);
  }

  async #take({ secrets, invalidated, rotate_at }: SecretsAnswer, isOnline: boolean): Promise<void> {
    const before = this.vault.keyring;
    const ends = invalidated.map(
      (version): KeyringEvent => ({ type: "invalidate", version, reason: "server" }),
    );
    await this.vault.enforce([...ends, { type: "time" }]);
    const held = this.vault.keyring;
    const isTaken = await this.#intake?.take(secrets, this.#proven, isOnline);
    // Acknowledging at once lets the server mint under a new secret; asking again confirms a doubtful one.
    if (isOnline && (!isTaken || this.vault.keyring !== held)) this.#licensing.heartbeatSoon();
    if (!isTaken) return this.rotation.asked();
    this.rotation.rotateAt = rotate_at;
    const active = activeIn(this.vault.keyring);
    if (active && active.version !== activeIn(before)?.version) this.rotation.succeeded(active);
    else if (!this.rotation.rest(active, this.#proven))
      throw rotationFailure("The server sent no new secret");
  }

  #schedule(): void {
    this.#cancelTimer?.();
    if (!this.#unsubscribe) return;
    const { clock, settings } = this.#context;
    const { keyring, upkeepIn } = this.vault;
    const isAbsent = !keyring.some(isLive) && this.#isExpected;
    this.#absentSince = isAbsent ? (this.#absentSince ?? clock.uptime()) : undefined;
    const now = this.#proven;
    const deadline = Math.min(
      nextDeadline(keyring),
      nextCleanup(keyring, settings.cleanup, this.#lastCleanup),
    );
    const delay = Math.min(deadline - now, upkeepIn, this.#askIn(now));
    if (Number.isFinite(delay))
      this.#cancelTimer = clock.after(delay, () => void this.change(() => this.#tend()));
  }

  #askIn(now: number): number {
    return this.#isFetching
      ? this.rotation.askIn(activeIn(this.vault.keyring), now)
      : Number.POSITIVE_INFINITY;
  }

  async #tend(): Promise<void> {
    const { cleanup } = this.#context.settings;
    const now = this.#proven;
    await this.vault.enforce([{ type: "time" }]);
    if (now >= nextCleanup(this.vault.keyring, cleanup, this.#lastCleanup)) {
      this.#lastCleanup = now;
      await this.erase(erasable(this.vault.keyring, cleanup, now));
    }
    if (this.vault.upkeepIn <= 0) await this.vault.upkeep();
    if (this.#askIn(now) > 0) return;
    this.rotation.asked();
    this.#licensing.heartbeatSoon();
  }
}
