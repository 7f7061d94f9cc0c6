import type { Stats } from "node:fs";
import { constants, type FileHandle, open } from "node:fs/promises";
import { LeaseholdError, toLeaseholdError } from "../platform/errors.ts";

/** Stored bytes that can be read at any position. */
export interface Source {
  size: number;
  /** Changes whenever the bytes may have changed. Without it, the layout of a version 1 file is not cached. */
  identity?: string;
  /** Fills `buffer` and returns the filled part, which is shorter than `buffer` only at the end of the source. */
  read(buffer: Buffer, position: number): Promise<Buffer>;
  close(): Promise<void>;
}

export interface FileSource extends Source {
  handle: FileHandle;
  stats: Stats;
}

export function changed(): LeaseholdError {
  return new LeaseholdError("FILE_CHANGED", "The file changed while it was being read.", {
    remedy: "Try again when nothing is writing to it.",
  });
}

export function memorySource(bytes: Uint8Array): Source {
  return {
    size: bytes.length,
    async read(buffer, position) {
      const part = bytes.subarray(position, position + buffer.length);
      buffer.set(part);
      return buffer.subarray(0, part.length);
    },
    close: async () => undefined,
  };
}

/** A file up to this size is read from disk once, and later reads are served from memory. */
const SMALL_BYTES = 32 * 1024;

async function readAt(handle: FileHandle, buffer: Buffer, position: number): Promise<Buffer> {
  let filled = 0;
  for (let read = -1; read !== 0 && filled < buffer.length; filled += read) {
    ({ bytesRead: read } = await handle.read(buffer, filled, buffer.length - filled, position + filled));
  }
  return buffer.subarray(0, filled);
}

/** Keeps the file open, so a reader still sees the same content if the file is replaced by a rename. */
export async function fileSource(path: string, flags = 0): Promise<FileSource> {
  // Without O_NONBLOCK, opening a named pipe would wait for a writer.
  const handle = await open(path, constants.O_RDONLY | constants.O_NONBLOCK | flags).catch((error) => {
    throw toLeaseholdError(error, `read ${path}`);
  });
  try {
    const stats = await handle.stat();
    if (!stats.isFile()) {
      throw new LeaseholdError("NOT_A_FILE", `${path} is not a regular file.`, { remedy: "Name a file." });
    }
    const { size, ino, mtimeMs, ctimeMs } = stats;
    const read: Source["read"] = (buffer, position) =>
      readAt(handle, buffer.subarray(0, Math.max(0, size - position)), position);
    return {
      handle,
      stats,
      size,
      identity: [path, ino, mtimeMs, ctimeMs, size].join("\0"),
      read: size > SMALL_BYTES ? read : memorySource(await read(Buffer.allocUnsafe(size), 0)).read,
      close: () => handle.close(),
    };
  } catch (error) {
    await handle.close();
    throw error;
  }
}
