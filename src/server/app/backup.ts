import { existsSync, readFileSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { systemDisk } from "../../platform/disk.ts";
import { replaceFile } from "../../platform/durable.ts";
import { LeaseholdError } from "../../platform/errors.ts";
import { LOCAL } from "../auth/principals.ts";
import type { Context } from "../runtime/context.ts";
import { wrappingKeyPath } from "../runtime/wrapping-key.ts";
import { isArchive, pack, withScratchFile } from "./archive.ts";

export interface Backup {
  file: string;
  /** A copy of the wrapping key, which the backup itself does not hold. */
  key_file: string | null;
  created_at: string;
}

export const keyFileOf = (backup: string): string => `${backup}.key`;

export interface BackupOptions {
  withKey: boolean;
  overwrite: boolean;
}

export async function backUp(
  context: Context,
  path: string,
  { withKey, overwrite }: BackupOptions,
): Promise<Backup> {
  const file = resolve(path);
  const key_file = withKey ? keyFileOf(file) : null;
  const key = readFileSync(wrappingKeyPath(context.dataDir, context.settings));
  if (existsSync(file) && !(overwrite && (await isArchive(file)))) {
    throw fileExists(file, "Choose another name. --force replaces an earlier backup, and nothing else.");
  }
  if (key_file && existsSync(key_file) && !readFileSync(key_file).equals(key)) {
    throw fileExists(key_file, "It is another key, so it is never replaced. Choose another name.");
  }
  const now = context.clock.now();
  await withScratchFile(dirname(file), (scratch) => pack(context, scratch, file, now));
  if (key_file && !existsSync(key_file)) await replaceFile(systemDisk, key_file, key);
  await context.as(LOCAL).audit({ action: "server.backed_up" });
  return { file, key_file, created_at: new Date(now).toISOString() };
}

function fileExists(path: string, remedy: string): LeaseholdError {
  return new LeaseholdError("FILE_EXISTS", `${path} already exists.`, { remedy });
}
