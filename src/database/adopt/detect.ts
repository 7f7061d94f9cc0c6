/** Finds the format, the page size and the key of another program's database, by testing its pages' MACs. */
import { LeaseholdError } from "../../platform/errors.ts";
import { deriveSecret, fileKeyOf, KDF_ITERATIONS, type Page, SALT_BYTES } from "../sqlite/cipher.ts";
import { readAt, sampleOf } from "../sqlite/sample.ts";
import { sizeOf } from "../storage/layout.ts";
import { rollBackJournal } from "./journal.ts";

const PAGE_SIZES = [512, 1024, 2048, 4096, 8192, 16384, 32768, 65536];
const RAW_KEY = /^x'([0-9a-f]{64})(?:[0-9a-f]{32})?'$/i;

/** Each version's hash, and the numbers of iterations that are tried unless one is given. */
const VERSIONS = [
  { version: 4, hash: "sha512", iterations: [256_000, KDF_ITERATIONS] },
  { version: 3, hash: "sha1", iterations: [64_000] },
] as const;

export interface Secret {
  /** The passphrase of a SQLCipher file, or its raw key as `x'...'`. Leave it out for a plaintext file. */
  passphrase?: string | Uint8Array | undefined;
  /** The file's `kdf_iter`. By default 256,000 and 210,000 are tried for SQLCipher 4, and 64,000 for 3. */
  kdfIter?: number | undefined;
}

export interface Detected {
  format: "plaintext" | "sqlcipher3" | "sqlcipher4";
  /** The pragmas that select the cipher. */
  pragmas: string;
  /** The raw key. Empty for a plaintext file. */
  key: string;
}

/** Examines `copy`, a staged copy of the file `original`, and rolls back a journal that the driver cannot. */
export async function detect(
  copy: string,
  original: string,
  { passphrase, kdfIter }: Secret,
): Promise<Detected> {
  if (sampleOf(copy)?.plaintext) return { format: "plaintext", pragmas: "", key: "" };
  rollBackJournal(copy);
  const size = sizeOf(copy);
  if (size === 0 || size % 512 !== 0) {
    const what = size === 0 ? "is empty" : "is not an SQLite or SQLCipher database, or has been cut short";
    throw new LeaseholdError("DATABASE_UNDECRYPTABLE", `${original} ${what}.`, {
      remedy: "Name the database itself, and not its journal, an SQL dump or a backup.",
    });
  }
  if (!passphrase?.length) {
    throw new LeaseholdError("DATABASE_UNDECRYPTABLE", `${original} is encrypted, or is not a database.`, {
      remedy: "If it is a SQLCipher file, give its passphrase, as with --passphrase-file.",
    });
  }
  const salt = readAt(copy, 0, SALT_BYTES);
  const pages = possiblePages(copy);
  for (const spelling of spellingsOf(passphrase)) {
    const raw = RAW_KEY.exec(spelling.toString("latin1"))?.[1];
    for (const { version, hash, iterations } of VERSIONS) {
      for (const count of kdfIter ? [kdfIter] : iterations) {
        const secret = raw ? Buffer.from(raw, "hex") : await deriveSecret(spelling, salt, count, hash);
        const { raw: key, authenticates } = fileKeyOf(secret, salt, hash);
        const pageSize = pages.find(authenticates)?.bytes.length;
        if (!pageSize) continue;
        const pragmas = `PRAGMA cipher = 'sqlcipher'; PRAGMA legacy = ${version}; PRAGMA legacy_page_size = ${pageSize};`;
        return { format: `sqlcipher${version}`, pragmas, key };
      }
    }
  }
  throw new LeaseholdError(
    "DATABASE_UNDECRYPTABLE",
    `The passphrase does not open ${original} as SQLCipher 3 or 4.`,
    {
      remedy:
        "Check the passphrase. If the application sets PRAGMA kdf_iter, give that number, as with --kdf-iter.",
    },
  );
}

/** Reads the first two pages at every page size. The second is needed if a crash tore the first. */
function possiblePages(path: string): Page[] {
  return PAGE_SIZES.flatMap((size) =>
    [1, 2]
      .map((number) => ({ number, bytes: readAt(path, (number - 1) * size, size) }))
      .filter(({ bytes }) => bytes.length === size),
  );
}

/** Text that was read from a file often has white space around it, which may or may not be part of it. */
function spellingsOf(passphrase: string | Uint8Array): Buffer[] {
  if (typeof passphrase !== "string") return [Buffer.from(passphrase)];
  const spellings = new Set([passphrase.replace(/\r?\n$/, ""), passphrase.trim(), passphrase]);
  return [...spellings].map((text) => Buffer.from(text));
}
