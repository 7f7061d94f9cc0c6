/** Sends a machine the content keys of its packages. */

import { encryptTo } from "../../keystore/jwe.ts";
import { sha256 } from "../../platform/hash.ts";
import { isObject } from "../../platform/json.ts";
import {
  type ContentGrant,
  encodeContentKeys,
  isRotatedVersion,
  keyProof,
  type PackageKeys,
} from "../../protocol/content.ts";
import { dateOf } from "../../protocol/dates.ts";
import { lastDayOf } from "../../protocol/terms.ts";
import type { HeartbeatInput } from "../licensing/seats/extensions.ts";
import type { Context, ServerModule } from "../runtime/context.ts";
import type { Wrapper } from "../runtime/wrapping-key.ts";
import { changeVersion, contentKey, versionIn } from "./keys.ts";

type Versions = (readonly [name: string, version: number])[];

const salts = new WeakMap<Wrapper, string>();

/**
 * Identifies a set of content keys. The digest differs between installations, so a machine that moves to
 * another installation is sent that installation's keys.
 */
function digestOf(wrapper: Wrapper, versions: Versions): string {
  if (!salts.has(wrapper)) salts.set(wrapper, wrapper.derive("content digest").toString("hex"));
  const names = versions.map(([name, version]) => (version === 1 ? name : `${name}/${version}`));
  return sha256(`${salts.get(wrapper)} ${names.join(" ")}`).slice(0, 32);
}

/**
 * A restore can lose a rotation. A machine that proves that it holds a later key brings it back.
 * One package is tried in a request, because a false claim costs a thousand hashes.
 */
async function recoverLostRotation(
  context: Context,
  { report, lease, machine, delivery }: HeartbeatInput,
): Promise<void> {
  if (!isObject(report?.versions)) return;
  for (const [name, claim] of Object.entries(report.versions)) {
    const [version, proof] = Array.isArray(claim) ? claim : [];
    if (!isRotatedVersion(version) || version <= versionIn(context.installation.contentVersions, name))
      continue;
    if (!lease.packages.includes(name)) continue;
    if (keyProof(contentKey(context.wrapper, name, version)) !== proof) return;
    await context.transaction((inner) => changeVersion(inner, name, (known) => Math.max(known, version)));
    context.log("warn", "A machine showed a content key rotation that a restore had lost", {
      package: name,
      version,
      machine_id: machine.id,
    });
    // A file is answered inside a transaction, where this would deadlock. The admin API reloads after the commit.
    if (delivery === "network") await context.installation.reload();
    return;
  }
}

function keysOf(wrapper: Wrapper, name: string, version: number): PackageKeys {
  const first = contentKey(wrapper, name);
  return version === 1 ? { first } : { first, latest: { version, key: contentKey(wrapper, name, version) } };
}

/** Returns the keys of the licensed packages. If the machine already has them, this costs one hash and no query. */
async function grantContent(context: Context, heartbeat: HeartbeatInput): Promise<ContentGrant | undefined> {
  const { wrapper, installation } = context;
  const { lease, report, now, delivery } = heartbeat;
  if (!report && delivery === "network") return undefined;
  await recoverLostRotation(context, heartbeat);
  const today = dateOf(now);
  const versions = lease.packages
    .filter((name) => (lastDayOf(lease, name) ?? "") >= today)
    .map((name) => [name, versionIn(installation.contentVersions, name)] as const);
  const digest = digestOf(wrapper, versions);
  // An older agent stores later versions without knowing them. It finds them when it is upgraded.
  if (report?.digest === digest && delivery === "network") return undefined;
  const keys = new Map(versions.map(([name, version]) => [name, keysOf(wrapper, name, version)]));
  return { keys: await encryptTo(heartbeat.encryptionKey(), encodeContentKeys(keys, digest)) };
}

export const contentModule: ServerModule = { heartbeatExtension: { field: "content", reply: grantContent } };
