/**
 * A package's content key is derived from the wrapping key. Nothing is stored, so every node agrees on it,
 * and a server restored from a backup of any age still has the key to everything that was ever sealed.
 */

import { encryptTo } from "../../keystore/jwe.ts";
import { sha256 } from "../../platform/hash.ts";
import { type ContentGrant, encodeContentKeys } from "../../protocol/content.ts";
import { lastDayOf } from "../../protocol/terms.ts";
import type { HeartbeatInput } from "../licensing/seats/extensions.ts";
import type { Context, ServerModule } from "../runtime/context.ts";
import type { Wrapper } from "../runtime/wrapping-key.ts";

export function contentKey(wrapper: Wrapper, name: string): Buffer {
  return wrapper.derive(`content key of ${name}`);
}

const salts = new WeakMap<Wrapper, string>();

/**
 * Identifies a set of content keys. The digest differs between installations, so a machine that moves to
 * another installation is sent that installation's keys.
 */
function digestOf(wrapper: Wrapper, packages: string[]): string {
  if (!salts.has(wrapper)) salts.set(wrapper, wrapper.derive("content digest").toString("hex"));
  return sha256(`${salts.get(wrapper)} ${packages.join(" ")}`).slice(0, 32);
}

/** Returns the keys of the licensed packages. If the machine already has them, this costs one hash and no query. */
async function grantContent(
  { wrapper }: Context,
  heartbeat: HeartbeatInput,
): Promise<ContentGrant | undefined> {
  const { lease, report, now, delivery } = heartbeat;
  if (!report && delivery === "network") return undefined;
  const today = new Date(now).toISOString().slice(0, 10);
  const packages = lease.packages.filter((name) => (lastDayOf(lease, name) ?? "") >= today);
  const digest = digestOf(wrapper, packages);
  if (report?.digest === digest && delivery === "network") return undefined;
  const keys = new Map(packages.map((name) => [name, contentKey(wrapper, name)]));
  return { keys: await encryptTo(heartbeat.encryptionKey(), encodeContentKeys(keys, digest)) };
}

export const contentModule: ServerModule = { heartbeatExtension: { field: "content", reply: grantContent } };
