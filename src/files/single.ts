/** Encrypts or decrypts a single file, outside any store. */
import { open, realpath, stat } from "node:fs/promises";
import { dirname } from "node:path";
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
import { forNewContent } from "./ordering.ts";
import type { Sink } from "./sink.ts";
import { temporaryBeside } from "./temporary.ts";

/** A path, which is replaced atomically, or an open file descriptor. */
export type Output = string | number;

const STICKY = 0o1000;

export async function writeOutput(
  output: Output,
  signal: AbortSignal | undefined,
  fill: (sink: Sink) => Promise<number>,
): Promise<number> {
  try {
    if (typeof output === "number") return await fill(output);
    const existing = await stat(output).catch(() => undefined);
    if (existing && !existing.isFile()) {
      // Write directly to a device or a named pipe. A rename would replace it, for example /dev/null.
      const device = await open(output, "w");
      return await fill(device.fd).finally(() => device.close());
    }
    const path = existing ? await realpath(output) : output;
    let size = 0;
    const content = async (file: Sink): Promise<void> => {
      size = await fill(file);
    };
    const beforeRename = async (): Promise<void> => stopIfAborted(signal);
    // The output may lie in a store. But in a directory such as /tmp, any user could hold the lock.
    const disk = (await stat(dirname(path))).mode & STICKY ? systemDisk : forNewContent(systemDisk, signal);
    await replaceFile(disk, path, content, { temporary: temporaryBeside(path), beforeRename });
    return size;
  } catch (error) {
    throw asFileError(error, `write ${typeof output === "number" ? "the output" : output}`);
  }
}

/**
 * Converts a failed system call to a `LeaseholdError`. An error from the caller's own stream is returned
 * unchanged.
 */
export function asFileError(error: unknown, doing: string): unknown {
  return error instanceof Error && "syscall" in error ? toLeaseholdError(error, doing) : error;
}

/**
 * Encrypts a file, a buffer or a stream. A large file is processed by several threads.
 *
 * @param input The path of the plaintext, or its bytes.
 * @param output A path, which is replaced atomically, or an open file descriptor.
 * @param keys One master key or a list. The first key encrypts, and any of them can decrypt.
 * @param options The format, a progress callback and an abort signal.
 * @returns The size of the plaintext.
 * @throws `MASTER_KEY_MISSING` or `MASTER_KEY_INVALID` if `keys` is empty or malformed.
 * @throws `USAGE` if the format is not valid, or the input yields something other than bytes.
 * @throws `FILE_CHANGED` if the input file changes while it is read.
 * @throws `CANCELLED` if `options.signal` is aborted.
 * @throws `FILE_NOT_FOUND`, `NOT_A_FILE`, `PERMISSION_DENIED`, `READ_ONLY`, `DISK_FULL` or `IO_FAILED` if the
 *   file system refuses.
 * @throws `BUSY` if a suspended process keeps the output's directory locked for a minute.
 * @example
 * await encryptFile("report.pdf", "report.pdf.enc", await loadMasterKeys());
 */
export async function encryptFile(
  input: Input,
  output: Output,
  keys: MasterKeys,
  options: EncryptOptions = {},
): Promise<number> {
  const ring = toRing(keys);
  return writeOutput(output, options.signal, (sink) => encryptInput(input, sink, ring, options));
}

/**
 * Decrypts a file, a buffer or a stream. After a failure, an output path keeps its previous content.
 *
 * @param input The path of the encrypted file, or its bytes.
 * @param output A path, which is replaced atomically, or an open file descriptor.
 * @param keys One master key or a list. The first key encrypts, and any of them can decrypt.
 * @param options A byte range, a progress callback and an abort signal.
 * @returns The number of bytes written.
 * @throws `MASTER_KEY_MISSING` or `MASTER_KEY_INVALID` if `keys` is empty or malformed.
 * @throws `WRONG_KEY`, `NOT_ENCRYPTED`, `FILE_DAMAGED` or `FILE_FORMAT_UNKNOWN` if the input cannot be
 *   decrypted.
 * @throws `USAGE` if the range is malformed, or `RANGE_NOT_SATISFIABLE` if it starts after the end.
 * @throws `CANCELLED` if `options.signal` is aborted.
 * @throws `FILE_NOT_FOUND`, `NOT_A_FILE`, `PERMISSION_DENIED`, `READ_ONLY`, `DISK_FULL` or `IO_FAILED` if the
 *   file system refuses.
 * @throws `BUSY` if a suspended process keeps the output's directory locked for a minute.
 * @example
 * await decryptFile("report.pdf.enc", "report.pdf", await loadMasterKeys());
 */
export async function decryptFile(
  input: Input,
  output: Output,
  keys: MasterKeys,
  options: DecryptOptions = {},
): Promise<number> {
  const ring = toRing(keys);
  return writeOutput(output, options.signal, (sink) => decryptInput(input, sink, ring, options));
}
