import type { Command } from "commander";
import { defaultVersion, findKeys, refuseKeyFile } from "../../files/key-source.ts";
import { decryptFile, encryptFile } from "../../files/single.ts";
import {
  EXCLUDE_FLAG,
  type FormatFlags,
  type KeyFlags,
  keyedCommand,
  keyOptions,
  OUTPUT_FLAG,
  type OutputFlags,
  PREFIX_FLAG,
  RANGE_FLAG,
  ROTATE_FORMAT_FLAG,
  storeCommand,
  withFormat,
} from "../files/flags.ts";
import { inputOf, refuseTerminal, writeTo } from "../files/terminal.ts";
import { repeated, subcommand } from "../options.ts";

type ConvertFlags = KeyFlags & FormatFlags & OutputFlags;

async function keysFor(flags: ConvertFlags) {
  const source = await findKeys(keyOptions(flags));
  const keys = await source.load();
  refuseKeyFile(flags.output, source);
  return { keys, version: flags.format ?? defaultVersion(source) };
}

async function encrypt(name: string | undefined, flags: ConvertFlags): Promise<void> {
  refuseTerminal(flags);
  const { keys, version } = await keysFor(flags);
  const { chunkSize } = flags;
  await writeTo(flags, (output, control) =>
    encryptFile(inputOf(name), output, keys, { ...control, version, chunkSize }),
  );
}

async function decrypt(name: string | undefined, flags: ConvertFlags): Promise<void> {
  const { keys } = await keysFor(flags);
  const { range } = flags;
  await writeTo(flags, (output, control) => decryptFile(inputOf(name), output, keys, { ...control, range }));
}

/**
 * Imports an action only when it runs. Start-up is a fifth of the time that `encrypt` takes for one gigabyte.
 */
function from<Module>(
  load: () => Promise<Module>,
): (name: keyof Module) => (...args: unknown[]) => Promise<void> {
  return (name) =>
    async (...args) =>
      ((await load())[name] as (...args: unknown[]) => Promise<void>)(...args);
}

const keys = from(() => import("../files/keys.ts"));
const store = from(() => import("../files/store.ts"));
const http = from(() => import("../files/serve.ts"));

const TOKEN_FLAG = [
  "--token-file <file>",
  "holds the bearer token (default: LEASEHOLD_FILES_TOKEN)",
] as const;

export function define(files: Command): void {
  subcommand(files, "keygen", "make a master key")
    .option("-o, --output <file>", "write it to a new file, for the owner only")
    .option("--keystore", "put it at the front of the keystore's ring")
    .action(keys("keygen"));
  keyedCommand(files, "keys", "list the ids of the master keys").action(keys("list"));
  subcommand(files, "retire <key-id>", "remove a key that no stored file needs from the keystore")
    .option(
      "--root <dir>",
      "a store to look through, besides those written with the keystore's keys",
      repeated,
    )
    .option("--forget <dir>", "a store that is gone for good", repeated)
    .option("-y, --yes", "do not ask first")
    .action(keys("retire"));

  withFormat(keyedCommand(files, "encrypt [in]", "encrypt a file, or standard input"))
    .option(...OUTPUT_FLAG)
    .action(encrypt);
  keyedCommand(files, "decrypt [in]", "decrypt a file, or standard input")
    .option(...OUTPUT_FLAG)
    .option(...RANGE_FLAG)
    .action(decrypt);

  withFormat(storeCommand(files, "put <name> [in]", "store a file, or standard input, under a name")).action(
    store("put"),
  );
  storeCommand(files, "cat <name>", "print a stored file")
    .option(...OUTPUT_FLAG)
    .option(...RANGE_FLAG)
    .action(store("cat"));
  storeCommand(files, "ls [dir]", "list stored files, with the sizes of their plaintext")
    .option(...PREFIX_FLAG)
    .action(store("list"));
  storeCommand(files, "rm <name>", "remove a stored file")
    .option("-y, --yes", "do not ask first")
    .action(store("remove"));

  withFormat(storeCommand(files, "repair", "encrypt, in place, the files that are in plaintext"))
    .option(...PREFIX_FLAG)
    .option(...EXCLUDE_FLAG)
    .option("--dry-run", "list them, and change nothing")
    .action(store("repair"));
  storeCommand(files, "verify", "check that what is stored lands encrypted")
    .option(...PREFIX_FLAG)
    .option("--keep", "leave the probe in the store")
    .option("--all", "also authenticate every file")
    .option(...EXCLUDE_FLAG)
    .action(store("verify"));
  storeCommand(files, "rotate", "re-encrypt every file under the first key")
    .option(...PREFIX_FLAG)
    .option(...ROTATE_FORMAT_FLAG)
    .option(...EXCLUDE_FLAG)
    .action(store("rotate"));

  storeCommand(files, "serve", "serve the store over HTTP, with ranges")
    .option("--listen <host:port>", "where to listen", "127.0.0.1:7410")
    .option(...TOKEN_FLAG)
    .action(http("serveStore"));
  subcommand(files, "url <name>", "sign a URL that opens one served file for a while")
    .option("--base <url>", "where the store is served", "http://127.0.0.1:7410")
    .option("--expires <duration>", "how long it works", "1h")
    .option(...TOKEN_FLAG)
    .action(http("signUrl"));
}
