/** Reads and verifies the audit log. Neither needs a running agent. */
import type { KeyObject } from "node:crypto";
import { join } from "node:path";
import type { Keystore } from "../../keystore/keystore.ts";
import type { Disk } from "../../platform/disk.ts";
import { LeaseholdError } from "../../platform/errors.ts";
import { parseObject } from "../../platform/json.ts";
import { auditDirectory, readAuditKey } from "./key.ts";
import {
  type AuditRecord,
  CHAINS,
  type ChainName,
  HEAD_LOST,
  type Head,
  headName,
  isTorn,
  openHead,
  openRecord,
  segmentName,
  segmentsAmong,
} from "./record.ts";

const MAX_PROBLEMS = 20;

interface Line {
  text: string;
  place: string;
  /** Only for a file's first line: the sequence number in the file's name. */
  namedSeq: number | undefined;
}

async function* linesOf(disk: Disk, directory: string, chain: ChainName): AsyncGenerator<Line> {
  const segments = segmentsAmong(await disk.list(directory), chain);
  for (const segment of segments) {
    const name = segmentName(chain, segment);
    const texts = (await disk.read(join(directory, name)))?.toString().split("\n") ?? [];
    for (const [index, text] of texts.entries()) {
      const isLast = index === texts.length - 1;
      if (isLast && (text === "" || (segment === segments.at(-1) && isTorn(text)))) break;
      yield { text, place: `${name} line ${index + 1}`, namedSeq: index === 0 ? segment : undefined };
    }
  }
}

async function requireLog(disk: Disk, dataDir: string): Promise<string> {
  const directory = auditDirectory(dataDir);
  if ((await disk.list(directory)).length > 0) return directory;
  throw new LeaseholdError("FILE_NOT_FOUND", `There is no audit log in ${dataDir}.`, {
    remedy: "Name the data directory of an agent that has run. A server's trail is under `leasehold admin`.",
  });
}

export interface AuditFilter {
  event?: string | undefined;
  since?: number | undefined;
  /** Returns only this many of the newest records. */
  limit?: number | undefined;
}

/** Lists the records, oldest first, as they are in the files. It does not verify them. */
export async function listAudit(
  disk: Disk,
  dataDir: string,
  filter: AuditFilter = {},
): Promise<AuditRecord[]> {
  const directory = await requireLog(disk, dataDir);
  const found: { record: AuditRecord; order: number }[] = [];
  for (const chain of CHAINS) {
    // Sort by the latest time seen so far, so that a clock that was set back cannot reorder a chain.
    let order = 0;
    for await (const { text } of linesOf(disk, directory, chain)) {
      const record = parseObject(text) as AuditRecord | undefined;
      if (typeof record?.timestamp !== "string") continue;
      const time = Date.parse(record.timestamp);
      if (time > order) order = time;
      if (filter.event !== undefined && record.event !== filter.event) continue;
      if (filter.since === undefined || time >= filter.since) found.push({ record, order });
    }
  }
  const records = found.sort((a, b) => a.order - b.order).map(({ record }) => record);
  return filter.limit === undefined ? records : records.slice(-filter.limit);
}

interface Findings {
  records: number;
  problems: string[];
}

/** Returns how many records it verified, or throws `AUDIT_LOG_BROKEN` with the problems in its details. */
export async function verifyAudit(disk: Disk, dataDir: string, keystore: Keystore): Promise<number> {
  const key = await readAuditKey(keystore);
  const directory = key ? auditDirectory(dataDir) : await requireLog(disk, dataDir);
  if (!key) throw broken(["its key is not in this machine's keystore"]);
  const findings: Findings[] = [];
  for (const chain of CHAINS) {
    const first = await verifyChain(disk, directory, chain, key);
    // Verify again after a failure: a running agent may have deleted its oldest file between two of our reads.
    findings.push(first.problems.length === 0 ? first : await verifyChain(disk, directory, chain, key));
  }
  const problems = findings.flatMap((found) => found.problems);
  if (problems.length > 0) throw broken(problems.slice(0, MAX_PROBLEMS));
  return findings.reduce((sum, { records }) => sum + records, 0);
}

function broken(problems: string[]): LeaseholdError {
  const more = problems.length > 1 ? ", and there is more" : "";
  return new LeaseholdError("AUDIT_LOG_BROKEN", `The audit log fails verification: ${problems[0]}${more}.`, {
    remedy: "Keep a copy of the audit directory as it is. --json lists the problems.",
    details: { problems },
  });
}

async function verifyChain(
  disk: Disk,
  directory: string,
  chain: ChainName,
  key: KeyObject,
): Promise<Findings> {
  const head = openHead(key, chain, await disk.read(join(directory, headName(chain))));
  const problems = head ? [] : [`${headName(chain)} is missing or was edited`];
  // Only files that the agent did not write can lead to such a head. If it were accepted, every gap would look
  // like rotation.
  if (head && head.first > head.last + 1) problems.push(`${headName(chain)} begins after its own end`);
  let records = 0;
  let previous: AuditRecord | undefined;
  let followsEdit = false;
  for await (const { text, place, namedSeq } of linesOf(disk, directory, chain)) {
    const record = openRecord(key, chain, text);
    if (!record) {
      problems.push(`${place} was edited`);
      followsEdit = true;
      continue;
    }
    const fault = followsEdit ? undefined : faultBefore(record, previous, head);
    if (fault) problems.push(`${fault} before ${place}`);
    else if ((namedSeq ?? record.seq) !== record.seq)
      problems.push(`${place} is not the record that its file is named for`);
    if (record.event === HEAD_LOST) problems.push(`${headName(chain)} was missing or edited before ${place}`);
    if (record.seq === head?.last && record.mac !== head.last_mac) problems.push(`${place} was replaced`);
    [previous, followsEdit] = [record, false];
    records++;
  }
  const last = previous?.seq ?? 0;
  if (head && last < head.last && !followsEdit)
    problems.push(`${missing(last + 1, head.last)} at the end of ${chain}`);
  return { records, problems };
}

function faultBefore(record: AuditRecord, previous?: AuditRecord, head?: Head): string | undefined {
  // Files before the head's first record were rotated out. A crash may have left any of them undeleted.
  const first = head?.first ?? record.seq;
  if (record.seq <= first && (!previous || previous.seq < record.seq)) return undefined;
  const expected = Math.max(first, (previous?.seq ?? 0) + 1);
  if (record.seq > expected) return missing(expected, record.seq - 1);
  return record.prev === previous?.mac ? undefined : "records are repeated or out of order";
}

function missing(from: number, to: number): string {
  return from === to ? `record ${from} is missing` : `records ${from} to ${to} are missing`;
}
