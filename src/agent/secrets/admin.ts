/** What the `secret` commands ask of the agent. */
import { LeaseholdError } from "../../platform/errors.ts";
import type { JsonObject } from "../../platform/json.ts";
import type { AgentContext } from "../context.ts";
import type { Licensing } from "../licensing.ts";
import { erasable, retained } from "./cleanup.ts";
import { rotationFailure } from "./intake.ts";
import type { Keeper } from "./keeper.ts";
import { type KeyringEvent, type Secret, secretIn } from "./keyring.ts";
import { type SecretView, viewOf } from "./view.ts";

export interface Cleanup {
  erased: number[];
}

export class SecretsAdmin {
  readonly #context: AgentContext;
  readonly #licensing: Licensing;
  readonly #keeper: Keeper;

  constructor(context: AgentContext, licensing: Licensing, keeper: Keeper) {
    this.#context = context;
    this.#licensing = licensing;
    this.#keeper = keeper;
  }

  list(): Promise<SecretView[]> {
    return this.#whenOpen(async () => this.#views());
  }

  async rotate(): Promise<SecretView> {
    await this.list();
    if (!this.#licensing.isOnline()) {
      throw new LeaseholdError("ROTATION_FAILED", "This machine has no licence that talks to a server.", {
        remedy:
          "Activate one. A machine without a network gets its secret with the answer to `agent request`.",
      });
    }
    const outcome = await this.#nextRotation();
    if (!(outcome instanceof LeaseholdError)) return viewOf(outcome);
    throw new LeaseholdError("ROTATION_FAILED", `The secret was not rotated. ${outcome.message}`, {
      remedy: "Nothing has changed. The agent keeps trying for as long as it runs.",
      details: { cause: outcome.code },
    });
  }

  invalidate({ version }: JsonObject): Promise<SecretView | undefined> {
    return this.#whenOpen(async () => {
      const secret = typeof version === "number" ? secretIn(this.#keeper.vault.keyring, version) : undefined;
      if (!secret) {
        throw new LeaseholdError("UNKNOWN_SECRET", `This machine has no secret ${Number(version)}.`, {
          remedy: "`leasehold secret list` shows the versions.",
        });
      }
      await this.#end({ type: "invalidate", version: secret.version, reason: "administrator" });
      return this.#views().find((view) => view.version === version);
    });
  }

  reset(): Promise<SecretView[]> {
    return this.#whenOpen(async () => {
      await this.#end({ type: "reset" });
      return this.#views();
    });
  }

  /** What `cleanup` would erase. */
  planCleanup({ all }: JsonObject): Promise<Cleanup> {
    return this.#whenOpen(async () => ({ erased: this.#erasable(all).map(({ version }) => version) }));
  }

  cleanup({ all }: JsonObject): Promise<Cleanup> {
    return this.#whenOpen(async () => {
      const secrets = this.#erasable(all);
      insistOnStored(await this.#keeper.erase(secrets));
      return { erased: secrets.map(({ version }) => version) };
    });
  }

  #views(): SecretView[] {
    return this.#keeper.vault.keyringWithUses.map(viewOf);
  }

  #erasable(all: unknown): Secret[] {
    const { keyring } = this.#keeper.vault;
    if (all === true) return retained(keyring);
    return erasable(keyring, this.#context.settings.cleanup, this.#licensing.provenTime() ?? 0);
  }

  async #end(event: KeyringEvent): Promise<void> {
    const failure = await this.#keeper.vault.enforce([event]);
    // The server must stop minting under what has ended, and may owe a successor.
    if (this.#licensing.isOnline()) this.#licensing.heartbeatSoon();
    insistOnStored(failure);
  }

  #nextRotation(): Promise<Secret | LeaseholdError> {
    const { clock, settings } = this.#context;
    return new Promise((resolve) => {
      // Long enough for the heartbeat under way, for ours, and for one that confirms an unexpected version.
      const cancel = clock.after(3 * settings.network.timeout, () => {
        resolve(rotationFailure("The server did not answer in time"));
      });
      this.#keeper.rotation.want((outcome) => {
        cancel();
        resolve(outcome);
      });
      this.#keeper.rotation.asked();
      this.#licensing.heartbeatSoon();
    });
  }

  #whenOpen<T>(work: () => Promise<T>): Promise<T> {
    return this.#keeper.change(async () => {
      if (!this.#keeper.vault.isOpen) {
        throw new LeaseholdError("KEYSTORE_LOCKED", "The agent has not been able to read its secrets yet.", {
          remedy: "`leasehold agent status` says why. The agent keeps trying.",
        });
      }
      await this.#keeper.vault.enforce([{ type: "time" }]);
      return work();
    });
  }
}

function insistOnStored(failure: LeaseholdError | undefined): void {
  if (!failure) return;
  throw new LeaseholdError(failure.code, `${failure.message} The change holds in memory only.`, {
    remedy: "Mend that before the agent restarts. It keeps trying to store the change.",
  });
}
