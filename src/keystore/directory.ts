/** The keystore's files in a data directory, and the lock that every change to them holds. */
import { dirname, join } from "node:path";
import { ensureDirectory, removeFile, replaceFile, setAside } from "../platform/durable.ts";
import { hasCode, LeaseholdError, toLeaseholdError } from "../platform/errors.ts";
import { parseObject } from "../platform/json.ts";
import { withLock } from "../platform/lock.ts";
import { isNamespace, type KeystoreContext, type Namespace } from "./context.ts";
import {
  damaged,
  isHostBound,
  parseHostBoundVault,
  parseVault,
  serializeVault,
  type Vault,
} from "./namespace-file.ts";
import { readInTime } from "./timeout.ts";

export function keysDirectory({ dataDir }: KeystoreContext): string {
  return join(dataDir, "keys");
}

export function vaultPath(
  context: KeystoreContext,
  namespace: Namespace,
  directory = keysDirectory(context),
): string {
  return join(directory, `${encodeURIComponent(namespace)}.json`);
}

export function hostBoundPath({ dataDir }: KeystoreContext): string {
  return join(dataDir, "keystore.enc");
}

async function readOwnFormat(context: KeystoreContext, namespace: Namespace): Promise<Vault | undefined> {
  const path = vaultPath(context, namespace);
  const bytes = await readInTime(context, path);
  const vault = bytes && parseVault(bytes, path);
  if (vault && (vault.namespace !== namespace || isHostBound(vault))) throw damaged(path);
  return vault;
}

/** Needs no lock: a vault is one file, replaced whole. */
export async function readVault(context: KeystoreContext, namespace: Namespace): Promise<Vault | undefined> {
  const vault = await readOwnFormat(context, namespace);
  if (vault || namespace !== "agent") return vault;
  const bytes = await readInTime(context, hostBoundPath(context));
  // A migration may have moved the keys between the two reads.
  return bytes ? parseHostBoundVault(bytes, hostBoundPath(context)) : readOwnFormat(context, namespace);
}

function pathOf(context: KeystoreContext, vault: Vault): string {
  return isHostBound(vault) ? hostBoundPath(context) : vaultPath(context, vault.namespace);
}

export async function writeVault(context: KeystoreContext, vault: Vault): Promise<void> {
  const path = pathOf(context, vault);
  await ensureDirectory(context.disk, dirname(path));
  await replaceFile(context.disk, path, serializeVault(vault));
}

/** Writes a vault that may have changed its backend, and with it the agent's file. */
export async function replaceVault(context: KeystoreContext, vault: Vault): Promise<void> {
  await writeVault(context, vault);
  if (vault.namespace !== "agent") return;
  const former = isHostBound(vault) ? vaultPath(context, "agent") : hostBoundPath(context);
  if (await readInTime(context, former)) await removeFile(context.disk, former);
}

export async function setVaultAside(context: KeystoreContext, namespace: Namespace): Promise<void> {
  // In this order, so that a crash between the two cannot uncover what a migration left behind.
  if (namespace === "agent") await setAside(context.disk, hostBoundPath(context));
  await setAside(context.disk, vaultPath(context, namespace));
}

/** The entries go to a vault of their own, under the same key. */
export async function copyEntriesAside(
  context: KeystoreContext,
  vault: Vault,
  names: string[],
): Promise<void> {
  const path = `${pathOf(context, vault)}.entry`;
  const entries = new Map([...vault.entries].filter(([name]) => names.includes(name)));
  await replaceFile(context.disk, path, serializeVault({ ...vault, entries }));
  await setAside(context.disk, path);
}

/** Whether a file that was set aside is under this vault's key. */
export async function isNeededAside(context: KeystoreContext, { claim }: Vault): Promise<boolean> {
  const directory = keysDirectory(context);
  for (const file of (await context.disk.list(directory)).filter((each) => each.includes(".aside-"))) {
    const stored = parseObject(String(await readInTime(context, join(directory, file))));
    if (JSON.stringify(stored?.claim) === JSON.stringify(claim)) return true;
  }
  return false;
}

/** The namespaces that have a file in `directory`. */
export async function namespacesIn({ disk }: KeystoreContext, directory: string): Promise<Namespace[]> {
  const { unescape: decode } = process.getBuiltinModule("node:querystring");
  return (await disk.list(directory))
    .filter((file) => file.endsWith(".json"))
    .map((file) => decode(file.slice(0, -".json".length)))
    .filter(isNamespace)
    .sort();
}

export async function listNamespaces(context: KeystoreContext): Promise<Namespace[]> {
  const namespaces = await namespacesIn(context, keysDirectory(context));
  const hasHostBound = (await readInTime(context, hostBoundPath(context))) !== undefined;
  return hasHostBound && !namespaces.includes("agent") ? ["agent", ...namespaces] : namespaces;
}

export async function underLock<T>(context: KeystoreContext, work: () => Promise<T>): Promise<T> {
  const { disk, dataDir, settings } = context;
  try {
    await ensureDirectory(disk, dataDir);
    // The holder may itself be waiting for a backend.
    return await withLock(disk, join(dataDir, "locks", "keystore"), 2 * settings.timeout, work);
  } catch (cause) {
    if (!hasCode(cause, "BUSY")) throw toLeaseholdError(cause, `change the keystore in ${dataDir}`);
    throw new LeaseholdError("KEYSTORE_UNREACHABLE", `Another process holds the keystore in ${dataDir}.`, {
      remedy: "Try again when it has finished.",
      cause,
    });
  }
}
