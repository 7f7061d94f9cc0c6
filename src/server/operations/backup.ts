import { existsSync, readFileSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { systemDisk } from "../../platform/disk.ts";
import { replaceFile } from "../../platform/durable.ts";
import { LeaseholdError } from "../../platform/errors.ts";
import type { Context } from "../context.ts";
import { wrappingKeyPath } from "../keys/wrapping.ts";
import { pack, withScratchFile } from "./archive.ts";

export interface Backup {
  file: string;
  /** A copy of the wrapping key, which the backup itself does not hold. */
  key_file: string | null;
  created_at: string;
}

export const keyBeside = (backup: string): string => `${backup}.key`;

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
  const key_file = withKey ? keyBeside(file) : null;
  const inTheWay = [file, key_file].find((name) => name && existsSync(name));
  if (inTheWay && !overwrite) {
    throw new LeaseholdError("FILE_EXISTS", `${inTheWay} already exists.`, {
      remedy: "Choose another name, or add --force to replace it.",
    });
  }
  const now = context.clock.now();
  await withScratchFile(dirname(file), (scratch) => pack(context, scratch, file, now));
  if (key_file) {
    await replaceFile(systemDisk, key_file, readFileSync(wrappingKeyPath(context.dataDir, context.settings)));
  }
  await context.as("local").audit({ action: "server.backed_up" });
  return { file, key_file, created_at: new Date(now).toISOString() };
}
