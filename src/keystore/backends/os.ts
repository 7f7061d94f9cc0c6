/** The `os` backend: each vault's key is an item in Secret Service, the Keychain or Credential Manager. */
import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { LeaseholdError } from "../../platform/errors.ts";
import type { KeystoreContext } from "../context.ts";
import { type KeyBackend, type NamespaceFile, RESTORE_REMEDY } from "../namespace-file.ts";
import { callKeyring, type Item } from "./keyring.ts";

const RETRY_DELAY = 1000;

/** No name is used twice, so no key is ever overwritten: not even that of a vault set aside. */
function newItem({ appName }: KeystoreContext, kind: string): Item {
  return { service: appName, account: `${kind}-${randomBytes(16).toString("hex")}` };
}

/** Returns if the OS keystore is unlocked and keeps what it is given. */
export async function probeOsKeystore(context: KeystoreContext): Promise<void> {
  const item = newItem(context, "probe");
  await callKeyring(context, "setPassword", item, "probe");
  const kept = await callKeyring(context, "getPassword", item);
  await callKeyring(context, "deleteCredential", item);
  if (kept === "probe") return;
  throw new LeaseholdError("KEYSTORE_LOCKED", "The os keystore answers, but gives nothing back.", {
    remedy: "Unlock the login keyring or keychain.",
  });
}

function currentDesktop(): string {
  return process.env.XDG_CURRENT_DESKTOP ?? "";
}

function currentUser(): string {
  return String(process.getuid?.() ?? process.env.USERNAME ?? "");
}

/** Each user and each desktop has a keyring of its own, so a key that this one lacks may be safe in another. */
function absent({ service, account, desktop, user }: NamespaceFile["claim"]): LeaseholdError {
  const message = `The os keystore works, but has no item ${account} of ${service}.`;
  if (user && user !== currentUser()) {
    return new LeaseholdError("KEYSTORE_UNREACHABLE", `${message} It was stored by user ${user}.`, {
      remedy:
        "Run as that user, or have them run `leasehold keystore migrate --to file`. If they are gone, add --set-aside and run that here.",
    });
  }
  if (desktop && desktop !== currentDesktop()) {
    return new LeaseholdError(
      "KEYSTORE_UNREACHABLE",
      `${message} It was stored under the ${desktop} desktop.`,
      {
        remedy:
          "Log in to that desktop, and run `leasehold keystore migrate --to file`. If it is gone, add --set-aside and run that here.",
      },
    );
  }
  return new LeaseholdError("KEYSTORE_RESET", message, {
    remedy:
      "The keyring was reset, or is another machine's. Go back to it, or run `leasehold keystore recovery restore`.",
  });
}

export function osBackend(context: KeystoreContext): KeyBackend {
  /** A keystore that is locked or starting may find nothing, so only one that provably works is believed. */
  async function retryAfterProbe(item: Item): Promise<unknown> {
    await probeOsKeystore(context);
    await sleep(RETRY_DELAY);
    return callKeyring(context, "getPassword", item);
  }

  return {
    async storeKey(key) {
      const item = newItem(context, "keys");
      await callKeyring(context, "setPassword", item, key.toString("base64"));
      return { ...item, directory: context.dataDir, desktop: currentDesktop(), user: currentUser() };
    },

    async loadKey(claim) {
      const { service = "", account = "" } = claim;
      const item = { service, account };
      const text = (await callKeyring(context, "getPassword", item)) ?? (await retryAfterProbe(item));
      if (typeof text !== "string") throw absent(claim);
      const key = Buffer.from(text, "base64");
      if (key.length === 32) return key;
      throw new LeaseholdError(
        "KEYSTORE_CORRUPT",
        `The os keystore's item ${account} of ${service} is no key.`,
        {
          remedy: RESTORE_REMEDY,
        },
      );
    },

    async deleteKey({ service = "", account = "", directory }) {
      // In a copy of a data directory, the item still belongs to the original.
      if (directory === context.dataDir) await callKeyring(context, "deleteCredential", { service, account });
    },
  };
}
