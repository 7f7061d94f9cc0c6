/** A directory of encrypted files. */
import { type FileHandle, realpath } from "node:fs/promises";
import { dirname, sep } from "node:path";
import type { Bytes } from "../../lxenc/byte-reader.ts";
import type { FormatOptions } from "../../lxenc/file-key.ts";
import type { Range } from "../../lxenc/range.ts";
import { type EncryptedFile, toEncryptedFile, type Unlocked, unlock } from "../../lxenc/reader.ts";
import type { FileSource } from "../../lxenc/source.ts";
import { type Disk, systemDisk } from "../../platform/disk.ts";
import { ensureDirectory, replaceFile } from "../../platform/durable.ts";
import { hasCode, LeaseholdError, toLeaseholdError } from "../../platform/errors.ts";
import { type Control, stopIfAborted } from "../control.ts";
import {
  type DecryptOptions,
  decryptUnlocked,
  type EncryptOptions,
  encryptInput,
  type Input,
} from "../convert.ts";
import { findKeys, type KeyOptions, refuseKeyFile } from "../key-source.ts";
import { asFileError, type Output, writeOutput } from "../single.ts";
import { rewriteBeside, temporaryBeside } from "../temporary.ts";
import { openSource, withSource } from "./inspect.ts";
import { findRoot, Listing, notAFile } from "./listing.ts";
import { isWithin, resolveName } from "./names.ts";
import { type RepairOptions, type RepairReport, repair } from "./repair.ts";
import { type RotateReport, reencrypt, rotate } from "./rotate.ts";
import { sharingSyncs } from "./shared-syncs.ts";
import { StoreKeys } from "./store-keys.ts";
import type { SweepContext, SweepOptions } from "./sweep.ts";
import { type ProbeOptions, probe, type VerifyReport, verify } from "./verify.ts";

export interface StoreOptions extends KeyOptions, FormatOptions {
  root: string;
  /** Whether a missing root is made. Defaults to true. */
  create?: boolean | undefined;
}

export class FileStore extends Listing {
  readonly #keys: StoreKeys;
  readonly #format: FormatOptions;

  constructor(root: string, keys: StoreKeys, format: FormatOptions, disk?: Disk<FileHandle>) {
    super(root, disk);
    this.#keys = keys;
    this.#format = format;
  }

  /** Stores bytes or a stream, whole or not at all. Returns the size of the plaintext. */
  async put(name: string, content: Bytes, options: Control = {}): Promise<number> {
    if (typeof content !== "string") return this.#write(name, content, options);
    throw new LeaseholdError("USAGE", "Expected bytes, and got a string.", {
      remedy: "Pass text through Buffer.from(), or a path to putFile().",
    });
  }

  /** Stores a copy of the file at `path`. A large one is shared between threads. */
  putFile(name: string, path: string, options: Control = {}): Promise<number> {
    return this.#write(name, path, options);
  }

  /** The file keeps the content that it was opened with, whatever is written under its name later. */
  async open(name: string): Promise<EncryptedFile> {
    return toEncryptedFile(await this.#unlock(name));
  }

  async read(name: string, range?: Range): Promise<Buffer> {
    const file = await this.open(name);
    return file.read(range).finally(file.close);
  }

  /** Decrypts a file to a path or a descriptor. Returns the number of bytes written. */
  async copyTo(name: string, output: Output, options: DecryptOptions = {}): Promise<number> {
    if (typeof output === "string") refuseKeyFile(output, this.#keys.source.path);
    const unlocked = await this.#unlock(name);
    const copying = writeOutput(output, options.signal, (sink) => decryptUnlocked(unlocked, sink, options));
    return copying.finally(unlocked.source.close);
  }

  /** Encrypts plaintext files in place. */
  async repair(options: Omit<RepairOptions, keyof FormatOptions> = {}): Promise<RepairReport> {
    return repair(await this.#sweepContext(!options.dryRun), { ...options, ...this.#format });
  }

  /** Re-encrypts every file in version 2 under the first key. Run again, it takes up where it stopped. */
  async rotate(options: SweepOptions = {}): Promise<RotateReport> {
    return rotate(await this.#sweepContext(true), options);
  }

  /** Authenticates every file. */
  async verify(options: SweepOptions = {}): Promise<VerifyReport> {
    return verify(await this.#sweepContext(false), options);
  }

  /** Writes a unique file, reads it back and looks for its plaintext on the disk. Returns its name. */
  probe(options: ProbeOptions = {}): Promise<string> {
    return probe(this, options);
  }

  async #write(name: string, input: Input, control: Control): Promise<number> {
    const path = await resolveName(this.root, name);
    await this.#refuseKeys(path, name);
    const options: EncryptOptions = { ...control, ...this.#format };
    const keys = await this.#keys.forWriting(this.root);
    const temporary = temporaryBeside(path);
    let size = 0;
    const content = async (file: FileHandle): Promise<void> => {
      size = await encryptInput(input, file, keys, options);
    };
    const beforeRename = async (): Promise<void> => {
      await this.#followRotation(temporary, keys[0], control);
      stopIfAborted(control.signal);
      await this.disk.remove(rewriteBeside(path));
    };
    try {
      await ensureDirectory(this.disk, dirname(path));
      await replaceFile(this.disk, path, content, { temporary, beforeRename });
    } catch (error) {
      throw hasCode(error, "EISDIR") ? notAFile(name) : asFileError(error, `store ${name}`);
    }
    return size;
  }

  /** `rotate` does not see a write that is under way, which would land under a key thought to be unused. */
  async #followRotation(temporary: string, used: Uint8Array, { signal }: Control): Promise<void> {
    const [first] = await this.#keys.reload();
    if (Buffer.compare(first, used) === 0) return;
    const context = await this.#sweepContext(true);
    context.keys = [...context.keys, used];
    await withSource(temporary, (source) =>
      reencrypt(context, temporary, source, { signal, ...this.#format }),
    );
    await this.#followRotation(temporary, context.keys[0], { signal });
  }

  async #refuseKeys(path: string, name: string): Promise<void> {
    if (!isWithin(await this.#keysPath(), path)) return;
    throw new LeaseholdError("NAME_INVALID", `${name} is where the store's keys are kept.`, {
      remedy: "Choose another name, or give the store a directory of its own.",
    });
  }

  async #unlock(name: string): Promise<Unlocked<FileSource>> {
    const source = await openSource(await resolveName(this.root, name));
    try {
      return await this.#keys.reading((keys) => unlock(source, keys));
    } catch (error) {
      await source.close();
      throw error;
    }
  }

  async #keysPath(): Promise<string | undefined> {
    const { path } = this.#keys.source;
    const real = path && (await realpath(path).catch(() => undefined));
    // A store may well lie inside the data directory that holds its keystore.
    return real && !this.root.startsWith(real + sep) ? real : undefined;
  }

  async #sweepContext(writes: boolean): Promise<SweepContext> {
    const keys = await this.#keys.reload();
    if (writes) await this.#keys.forWriting(this.root);
    return {
      root: this.root,
      disk: sharingSyncs(this.disk),
      keys,
      keysPath: await this.#keysPath(),
      confirmKey: () => this.#keys.confirm(this.root, keys[0]),
    };
  }
}

/** Fails, before it touches the root, unless there is a master key. */
export async function openStore(options: StoreOptions): Promise<FileStore> {
  const { root, create = true, version, chunkSize } = options;
  const source = await findKeys(options);
  const keys = new StoreKeys(source, await source.load());
  if (create) {
    await ensureDirectory(systemDisk, root).catch((error: unknown) => {
      throw toLeaseholdError(error, `make the store ${root}`);
    });
  }
  return new FileStore(await findRoot(root), keys, { version, chunkSize });
}
