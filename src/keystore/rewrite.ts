/** Puts a namespace's values under a fresh key: the step that migration and recovery share. */
import { statSync } from "node:fs";
import { isDeepStrictEqual } from "node:util";
import { LeaseholdError, messageOf } from "../platform/errors.ts";
import type { KeystoreContext, Namespace } from "./context.ts";
import { copyEntriesAside, isNeededAside, readVault, replaceVault } from "./directory.ts";
import { openValues, putValue, type Values, type Vault } from "./namespace-file.ts";
import { fetchKey, holderFor, newVault, type OpenVault } from "./namespace-key.ts";
import { type KeystoreRecord, recordPath } from "./record.ts";

export interface Contents extends OpenVault {
  values: Values;
}

/** Files that root rewrote would be closed to the user whose agent and programs need them. */
export function assertOwner(context: KeystoreContext): void {
  const owner = statSync(recordPath(context), { throwIfNoEntry: false })?.uid;
  if (!owner || process.getuid?.() !== 0) return;
  throw new LeaseholdError(
    "PERMISSION_DENIED",
    `The keystore in ${context.dataDir} belongs to user ${owner}.`,
    {
      remedy: `Run the command as that user, as with sudo -u '#${owner}'.`,
    },
  );
}

/** Asks the backend itself, never a cached key. */
export async function readContents(
  context: KeystoreContext,
  namespace: Namespace,
): Promise<Contents | undefined> {
  const vault = await readVault(context, namespace);
  if (!vault) return undefined;
  const key = await fetchKey(context, vault);
  return { vault, key, values: openValues(vault, key) };
}

/** A vault to take the place of `former`, not yet written. A damaged value stays as it is, and stays damaged. */
export async function copyOf(
  context: KeystoreContext,
  record: KeystoreRecord,
  { vault: former, values }: Contents,
): Promise<Contents> {
  const { vault, key } = await newVault(context, former.namespace, record);
  for (const [name, value] of values) {
    if (value) putValue(vault, key, name, value);
    else vault.entries.set(name, former.entries.get(name) ?? "");
  }
  return { vault, key, values };
}

/** Writes `copy` and reads it back. Only then does the former backend let go of its key. */
export async function switchTo(context: KeystoreContext, copy: Contents, former: Vault): Promise<void> {
  const { namespace, backend } = copy.vault;
  // A damaged value can be salvaged only with the key that it was sealed under.
  const damaged = [...copy.values.keys()].filter((name) => !copy.values.get(name));
  if (damaged.length > 0) await copyEntriesAside(context, former, damaged);
  await replaceVault(context, copy.vault);
  try {
    if (!isDeepStrictEqual((await readContents(context, namespace))?.values, copy.values)) {
      throw new LeaseholdError(
        "KEYSTORE_CORRUPT",
        `The ${backend} keystore gave back other keys for ${namespace}.`,
        {
          remedy: "They stay where they were. Check the disk.",
        },
      );
    }
  } catch (error) {
    await replaceVault(context, former);
    throw error;
  }
  await release(context, former).catch((error: unknown) => {
    context.log("warn", `The ${former.backend} keystore still holds a former key: ${messageOf(error)}`);
  });
}

async function release(context: KeystoreContext, former: Vault): Promise<void> {
  const holder = await holderFor(context, former.backend);
  if (holder.forget && !(await isNeededAside(context, former))) await holder.forget(former.claim);
}
