/** The `os` backend: each namespace key is an item in Secret Service, the Keychain or Credential Manager. */
import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { LeaseholdError } from "../../platform/errors.ts";
import type { KeystoreContext } from "../context.ts";
import { type KeyBackend, type NamespaceFile, RESTORE_REMEDY } from "../namespace-file.ts";
import { callKeyring, type Item } from "./keyring.ts";

const RETRY_DELAY = 1000;

/**
 * Returns a new, unique item name. So no key is ever overwritten, including the key of a file that was set
 * aside.
 */
function newItem({ appName }: KeystoreContext, kind: string): Item {
  return { service: appName, account: `${kind}-${randomBytes(16).toString("hex")}` };
}

/** Throws unless the OS keystore is unlocked and returns a test value that was stored in it. */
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

/**
 * Returns the error for a missing item. Each user and each desktop has its own keyring, so the key may still
 * exist in another one.
 */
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
  /**
   * A keystore that is locked or still starting may wrongly report a missing item. Check that it works, then
   * ask again.
   */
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
      // If this data directory is a copy, the original still needs the item.
      if (directory === context.dataDir) await callKeyring(context, "deleteCredential", { service, account });
    },
  };
}
