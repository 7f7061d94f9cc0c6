import { createCipheriv } from "node:crypto";
import { readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { openStore, type StoreOptions } from "../../src/files/index.ts";
import { silentLog } from "../../src/platform/log.ts";
import { temporaryDirectory } from "../support/temporary.ts";

export const MIB = 2 ** 20;
export const KEY = sample(32, 101).toString("base64url");
export const NEW_KEY = sample(32, 102).toString("base64url");

/** Bytes that look random, and are the same every time. */
export function sample(length: number, seed = 0): Buffer {
  return createCipheriv("aes-128-ctr", Buffer.alloc(16, seed), Buffer.alloc(16)).update(Buffer.alloc(length));
}

export function flipped(bytes: Buffer, at: number): Buffer {
  const copy = Buffer.from(bytes);
  copy[at < 0 ? copy.length + at : at] ^= 1;
  return copy;
}

export function fileWith(
  content: Uint8Array | string,
  name = "file",
  directory = temporaryDirectory(),
): string {
  writeFileSync(join(directory, name), content);
  return join(directory, name);
}

export function namesIn(directory: string): string[] {
  return readdirSync(directory, { recursive: true }).map(String).sort();
}

export function newStore(options: Partial<StoreOptions> = {}) {
  return openStore({ root: temporaryDirectory(), keys: KEY, chunkSize: 64, log: silentLog, ...options });
}

export const failure = (code: string, details?: object) => ({ code, ...(details && { details }) });
