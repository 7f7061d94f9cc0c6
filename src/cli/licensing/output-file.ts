import { accessSync, constants, lstatSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { systemDisk } from "../../platform/disk.ts";
import { replaceFile } from "../../platform/durable.ts";
import { LeaseholdError, toLeaseholdError } from "../../platform/errors.ts";

/** Finds out now that a file cannot be written, before the server has issued or given away anything. */
export function fileWriter(path: string, mode = 0o644): (text: string) => Promise<void> {
  const failed = (error: unknown): never => {
    throw toLeaseholdError(error, `write ${path}`);
  };
  try {
    accessSync(dirname(resolve(path)), constants.W_OK);
    if (lstatSync(path, { throwIfNoEntry: false })?.isFile() === false) {
      throw new LeaseholdError("NOT_A_FILE", `${path} is not a plain file.`, {
        remedy: "Name a file instead.",
      });
    }
  } catch (error) {
    failed(error);
  }
  return (text) => replaceFile(systemDisk, path, text, { mode }).catch(failed);
}
