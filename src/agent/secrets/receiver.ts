/** Validates the secrets that a reply offers, and stores those that are acceptable. */
import type { KeyObject } from "node:crypto";
import { decryptWith } from "../../keystore/jwe.ts";
import { MINUTE } from "../../platform/duration.ts";
import { LeaseholdError } from "../../platform/errors.ts";
import { SECRET_BYTES, type SealedSecret, type SecretTerms, termsOf } from "../../protocol/secrets.ts";
import type { SecretEventLog } from "./event-log.ts";
import { highestIn, type KeyringEvent } from "./keyring.ts";
import type { SecretStore } from "./store.ts";

const CLOCK_TOLERANCE = 5 * MINUTE;

export function rotationFailure(cause: string): LeaseholdError {
  return new LeaseholdError("ROTATION_FAILED", `${cause}.`);
}

function hasSaneDates({ valid_from, valid_until, grace_until }: SecretTerms, now: number): boolean {
  return valid_from <= now + CLOCK_TOLERANCE && valid_from < valid_until && valid_until <= grace_until;
}

async function unsealed(secret: SealedSecret, machineKey: KeyObject, now: number): Promise<KeyringEvent> {
  if (!hasSaneDates(secret, now))
    throw rotationFailure(`Secret ${secret.version} came with impossible dates`);
  const key = await decryptWith(machineKey, secret.jwe);
  if (key?.length !== SECRET_BYTES) {
    throw rotationFailure(`Secret ${secret.version} was not encrypted to this machine`);
  }
  return { type: "receive", terms: termsOf(secret), key: key.toString("base64") };
}

export class SecretReceiver {
  readonly #secretStore: SecretStore;
  readonly #eventLog: SecretEventLog;
  readonly #machineKey: KeyObject;
  /** A version that arrived out of sequence. It is accepted only if a second, new reply offers it again. */
  #unconfirmedVersion: number | undefined;

  constructor(secretStore: SecretStore, eventLog: SecretEventLog, machineKey: KeyObject) {
    this.#secretStore = secretStore;
    this.#eventLog = eventLog;
    this.#machineKey = machineKey;
  }

  /** Stores the offered secrets. Returns false if the server must confirm them first. Throws if they are refused. */
  async take(offered: SealedSecret[], now: number, canAskAgain: boolean): Promise<boolean> {
    const secrets = offered
      .filter(({ grace_until }) => now < grace_until)
      .sort((a, b) => a.version - b.version);
    const newest = secrets.at(-1)?.version ?? 0;
    const due = highestIn(this.#secretStore.keyring) + 1;
    const isOutOfSequence = due > 1 && newest > due;
    const unconfirmedVersion = this.#unconfirmedVersion;
    if (unconfirmedVersion !== undefined && unconfirmedVersion >= due && newest !== unconfirmedVersion) {
      this.#unconfirmedVersion = undefined;
      const message = `The server did not confirm secret ${unconfirmedVersion}, which came where ${due} was due`;
      this.#eventLog.incident("secret_version_rejected", `${message}.`, unconfirmedVersion);
      if (isOutOfSequence) throw rotationFailure(message);
    } else if (isOutOfSequence && unconfirmedVersion !== newest && canAskAgain) {
      this.#unconfirmedVersion = newest;
      return false;
    }
    await this.#secretStore.applyIfSaved(
      await Promise.all(secrets.map((secret) => unsealed(secret, this.#machineKey, now))),
    );
    this.#unconfirmedVersion = undefined;
    if (isOutOfSequence) {
      const message = `Secret ${newest} came where ${due} was due. The server stands by it.`;
      this.#eventLog.incident("secret_desynchronised", message, newest);
    }
    return true;
  }
}
