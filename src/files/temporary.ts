/**
 * The file names that a store reserves. Their length is fixed, so they are valid however long the stored name
 * is.
 */
import { randomBytes } from "node:crypto";
import { basename, dirname, join } from "node:path";
import { sha256 } from "../platform/hash.ts";

/** In a store's root: the lock that a `repair` or `rotate` holds from start to end. */
export const LOCK_NAME = ".leasehold-lock";

/** In any directory: the lock of `ordering.ts`. It is named like a temporary file, which every release skips. */
export const CHANGE_LOCK_NAME = `.leasehold-${"f".repeat(24)}.tmp`;

export function isReserved(name: string): boolean {
  return /^\.leasehold-(lock|[0-9a-f]{24}\.(tmp|rewrite))$/i.test(name);
}

export function temporaryBeside(path: string): string {
  return join(dirname(path), `.leasehold-${randomBytes(12).toString("hex")}.tmp`);
}

/**
 * The path where `repair` and `rotate` build a file's replacement. It is derived from the file's name so that
 * a writer can delete it, which stops older content from being renamed over the writer's new content.
 */
export function rewriteBeside(path: string): string {
  return join(dirname(path), `.leasehold-${sha256(basename(path)).slice(0, 24)}.rewrite`);
}
