/**
 * A package's content keys are derived from the wrapping key. Only the number of the current version is stored, so
 * every node agrees on them, and a server restored from a backup of any age still has the key to all that was sealed.
 */

import { keyChain, MAX_KEY_VERSION } from "../../protocol/content.ts";
import type { Context } from "../runtime/context.ts";
import { type ContentVersions, changeFacts } from "../runtime/facts.ts";
import type { Wrapper } from "../runtime/wrapping-key.ts";

/** Deriving a key takes up to a thousand hashes, and after a rotation every machine needs the same one. */
const derived = new WeakMap<Wrapper, Map<string, { version: number; key: Buffer }>>();

export function contentKey(wrapper: Wrapper, name: string, version = 1): Buffer {
  if (version === 1) return wrapper.derive(`content key of ${name}`);
  const cache = derived.get(wrapper) ?? new Map();
  const cached = cache.get(name);
  if (cached?.version === version) return cached.key;
  const last = { version: MAX_KEY_VERSION, key: wrapper.derive(`last content key of ${name}`) };
  const key = keyChain(last, version).at(-1) as Buffer;
  derived.set(wrapper, cache.set(name, { version, key }));
  return key;
}

export function versionIn(versions: ContentVersions | undefined, name: string): number {
  return versions && Object.hasOwn(versions, name) ? (versions[name] as number) : 1;
}

/** Changes a package's version in the caller's transaction, and returns the new one. */
export async function changeVersion(
  context: Context,
  name: string,
  change: (version: number, all: ContentVersions) => number,
): Promise<number> {
  const facts = await changeFacts(context, ({ content_versions: all = {} }) => ({
    content_versions: { ...all, [name]: change(versionIn(all, name), all) },
  }));
  return versionIn(facts.content_versions, name);
}
