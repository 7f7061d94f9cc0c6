/** One file at a time, outside any store. */
import { open, realpath, stat } from "node:fs/promises";
import { systemDisk } from "../platform/disk.ts";
import { replaceFile } from "../platform/durable.ts";
import { toLeaseholdError } from "../platform/errors.ts";
import { stopIfAborted } from "./control.ts";
import {
  type DecryptOptions,
  decryptInput,
  type EncryptOptions,
  encryptInput,
  type Input,
} from "./convert.ts";
import { type MasterKeys, toRing } from "./master-key.ts";
import type { Sink } from "./sink.ts";
import { temporaryBeside } from "./temporary.ts";

/** A path, which is replaced whole or not at all, or an open descriptor. */
export type Output = string | number;

export async function writeOutput(
  output: Output,
  signal: AbortSignal | undefined,
  fill: (sink: Sink) => Promise<number>,
): Promise<number> {
  try {
    if (typeof output === "number") return await fill(output);
    const existing = await stat(output).catch(() => undefined);
    if (existing && !existing.isFile()) {
      // A device or a named pipe is written to. Renaming over /dev/null would replace it.
      const device = await open(output, "w");
      return await fill(device.fd).finally(() => device.close());
    }
    const path = existing ? await realpath(output) : output;
    let size = 0;
    const content = async (file: Sink): Promise<void> => {
      size = await fill(file);
    };
    const beforeRename = async (): Promise<void> => stopIfAborted(signal);
    await replaceFile(systemDisk, path, content, { temporary: temporaryBeside(path), beforeRename });
    return size;
  } catch (error) {
    throw asFileError(error, `write ${typeof output === "number" ? "the output" : output}`);
  }
}

/** Names a failed system call. Whatever a caller's own stream threw goes back as it is. */
export function asFileError(error: unknown, doing: string): unknown {
  return error instanceof Error && "syscall" in error ? toLeaseholdError(error, doing) : error;
}

/** Returns the size of the plaintext. A large file is shared between threads. */
export async function encryptFile(
  input: Input,
  output: Output,
  keys: MasterKeys,
  options: EncryptOptions = {},
): Promise<number> {
  const ring = toRing(keys);
  return writeOutput(output, options.signal, (sink) => encryptInput(input, sink, ring, options));
}

/** Returns the number of bytes written. After a failure, a path holds what it held before. */
export async function decryptFile(
  input: Input,
  output: Output,
  keys: MasterKeys,
  options: DecryptOptions = {},
): Promise<number> {
  const ring = toRing(keys);
  return writeOutput(output, options.signal, (sink) => decryptInput(input, sink, ring, options));
}
