/**
 * Rolls back the hot journal of a SQLCipher database. SQLCipher computes a record's checksum from the
 * encrypted page, and the driver from the plaintext. So the driver would take SQLCipher's journal for a torn
 * one and delete it, which leaves half of a transaction in the file.
 *
 * The format is at https://www.sqlite.org/fileformat2.html#the_rollback_journal.
 */
import { closeSync, existsSync, ftruncateSync, openSync, rmSync, statSync, writeSync } from "node:fs";
import type { Page } from "../sqlite/cipher.ts";
import { readAt } from "../sqlite/sample.ts";

const MAGIC = Buffer.from("d9d505f920a163d7", "hex");
const HEADER_BYTES = 28;
const MAX_PATH_BYTES = 4096;

interface Header {
  records: number;
  nonce: number;
  originalPages: number;
  sectorBytes: number;
  pageBytes: number;
}

/** Rolls back and removes the journal of `path` if it has SQLCipher's checksums. Any other is left to the driver. */
export function rollBackJournal(path: string): void {
  const journal = `${path}-journal`;
  const header = headerAt(journal, 0);
  if (!header || wasCommitted(journal)) return;
  // A checksum has so few likely values that one record of the driver's could pass by chance.
  const [first, second] = recordsOf(journal, header);
  if (!first?.intact || second?.intact === false) return;
  const file = openSync(path, "r+");
  try {
    for (const { number, bytes, intact } of recordsOf(journal, header)) {
      if (!intact) break;
      if (number <= header.originalPages)
        writeSync(file, bytes, 0, bytes.length, (number - 1) * bytes.length);
    }
    ftruncateSync(file, header.originalPages * header.pageBytes);
  } finally {
    closeSync(file);
  }
  rmSync(journal);
}

function headerAt(journal: string, position: number): Header | undefined {
  const bytes = readAt(journal, position, HEADER_BYTES);
  if (bytes.length < HEADER_BYTES || !bytes.subarray(0, MAGIC.length).equals(MAGIC)) return undefined;
  return {
    records: bytes.readUInt32BE(8),
    nonce: bytes.readUInt32BE(12),
    originalPages: bytes.readUInt32BE(16),
    sectorBytes: bytes.readUInt32BE(20),
    pageBytes: bytes.readUInt32BE(24),
  };
}

/** A journal has one or more segments. Each starts at a sector boundary, with a header that fills the sector. */
function* recordsOf(journal: string, first: Header): Generator<Page & { intact: boolean }> {
  const { sectorBytes, pageBytes } = first;
  if ([sectorBytes, pageBytes].some((size) => size < 32 || size > 65536)) return;
  const recordBytes = 4 + pageBytes + 4;
  let position = 0;
  for (let header: Header | undefined = first; header; header = headerAt(journal, position)) {
    position += sectorBytes;
    for (let index = 0; index < header.records; index++, position += recordBytes) {
      const record = readAt(journal, position, recordBytes);
      if (record.length < recordBytes || record.readUInt32BE() === 0) return;
      const bytes = record.subarray(4, -4);
      const intact = checksum(bytes, header.nonce) === record.readUInt32BE(4 + pageBytes);
      yield { number: record.readUInt32BE(), bytes, intact };
    }
    position = Math.ceil(position / sectorBytes) * sectorBytes;
  }
}

function checksum(page: Buffer, nonce: number): number {
  let sum = nonce;
  for (let offset = page.length - 200; offset > 0; offset -= 200) sum += page.readUInt8(offset);
  return sum >>> 0;
}

/** A transaction over several databases names a super-journal, and commits by deleting it. */
function wasCommitted(journal: string): boolean {
  const end = statSync(journal).size - 16;
  const trailer = readAt(journal, end, 16);
  const length = trailer.readUInt32BE();
  if (!trailer.subarray(8).equals(MAGIC) || length > Math.min(end, MAX_PATH_BYTES)) return false;
  return !existsSync(readAt(journal, end - length, length).toString());
}
