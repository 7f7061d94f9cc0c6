/** Lines of the audit log, and the keyed hashes that chain them. */
import { createHmac, type KeyObject } from "node:crypto";
import { type JsonObject, parseObject } from "../../platform/json.ts";

/** Validations have their own chain, so that a flood of them cannot push other events out of the log. */
export const CHAINS = ["events", "validations"] as const;
export type ChainName = (typeof CHAINS)[number];

export interface AuditEntry extends JsonObject {
  timestamp: string;
  event: string;
}

export interface AuditRecord extends AuditEntry {
  agent_id: string;
  /** Counts from 1 in each chain. */
  seq: number;
  /** The `mac` of the previous record. Empty in the first record. */
  prev: string;
  mac: string;
}

/**
 * The first and last sequence numbers of a chain. Without them, records removed from either end could not be
 * detected.
 */
export interface Head {
  v: 1;
  first: number;
  last: number;
  last_mac: string;
}

/** The event recorded when the head was missing or forged, because records may have been removed as well. */
export const HEAD_LOST = "audit_head_lost";

export const headName = (chain: ChainName): string => `${chain}.head`;
export const segmentName = (chain: ChainName, firstSeq: number): string =>
  `${chain}-${String(firstSeq).padStart(12, "0")}.jsonl`;

/** Returns the sequence number of the first record in each of a chain's files, in ascending order. */
export function segmentsAmong(names: readonly string[], chain: ChainName): number[] {
  const pattern = new RegExp(`^${chain}-(\\d{12})\\.jsonl$`);
  return names.flatMap((name) => pattern.exec(name)?.slice(1).map(Number) ?? []).sort((a, b) => a - b);
}

/**
 * Whether a line is incomplete, because its write is in progress or was interrupted. A line that parses is
 * complete, and must verify.
 */
export const isTorn = (line: string): boolean => parseObject(line) === undefined;

const MAC_FIELD_LENGTH = ',"mac":""}'.length + 64;

/** The MAC covers the exact bytes of the line, so no canonical JSON form is needed. */
function withMac(key: KeyObject, chain: ChainName, json: string): { line: string; mac: string } {
  const mac = createHmac("sha256", key).update(`${chain}\n${json}`).digest("hex");
  return { line: `${json.slice(0, -1)},"mac":"${mac}"}`, mac };
}

export function sealLine(key: KeyObject, chain: ChainName, content: object): { line: string; mac: string } {
  return withMac(key, chain, JSON.stringify(content));
}

function openLine(key: KeyObject, chain: ChainName, line: string): JsonObject | undefined {
  const json = `${line.slice(0, -MAC_FIELD_LENGTH)}}`;
  return withMac(key, chain, json).line === line ? parseObject(line) : undefined;
}

export function openRecord(key: KeyObject, chain: ChainName, line: string): AuditRecord | undefined {
  const record = openLine(key, chain, line);
  return typeof record?.seq === "number" ? (record as AuditRecord) : undefined;
}

export function openHead(key: KeyObject, chain: ChainName, bytes: Buffer | undefined): Head | undefined {
  const head = bytes && openLine(key, chain, bytes.toString().trimEnd());
  return head?.v === 1 && typeof head.last_mac === "string" ? (head as unknown as Head) : undefined;
}
