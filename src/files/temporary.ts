/** The names that a store keeps for itself. They are short, so that they fit beside a name of any length. */
import { randomBytes } from "node:crypto";
import { basename, dirname, join } from "node:path";
import { sha256 } from "../platform/hash.ts";

export const LOCK_NAME = ".leasehold-lock";

export function isReserved(name: string): boolean {
  return /^\.leasehold-(lock|[0-9a-f]{24}\.(tmp|rewrite))$/i.test(name);
}

export function temporaryBeside(path: string): string {
  return join(dirname(path), `.leasehold-${randomBytes(12).toString("hex")}.tmp`);
}

/**
 * Where `repair` and `rotate` build a file's replacement. It follows from the file's name, so that a
 * writer can remove it, and so keep older content from being renamed over its own.
 */
export function rewriteBeside(path: string): string {
  return join(dirname(path), `.leasehold-${sha256(basename(path)).slice(0, 24)}.rewrite`);
}
