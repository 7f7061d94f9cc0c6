/** Lines of the audit log, and the keyed hashes that chain them. */
import { createHmac, type KeyObject } from "node:crypto";
import { type JsonObject, parseObject } from "../../platform/json.ts";

/** Validations have a chain of their own, so that no flood of them pushes anything else out. */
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
  /** The `mac` of the record before; empty in the first. */
  prev: string;
  mac: string;
}

/** Where a chain begins and ends, without which cutting off either end would go unnoticed. */
export interface Head {
  v: 1;
  first: number;
  last: number;
  last_mac: string;
}

/** Recorded where the head was gone or forged, since records may have gone with it. */
export const HEAD_LOST = "audit_head_lost";

export const headName = (chain: ChainName): string => `${chain}.head`;
export const segmentName = (chain: ChainName, firstSeq: number): string =>
  `${chain}-${String(firstSeq).padStart(12, "0")}.jsonl`;

/** The number of the first record in each of a chain's files, in order. */
export function segmentsAmong(names: readonly string[], chain: ChainName): number[] {
  const pattern = new RegExp(`^${chain}-(\\d{12})\\.jsonl$`);
  return names.flatMap((name) => pattern.exec(name)?.slice(1).map(Number) ?? []).sort((a, b) => a - b);
}

/** Half a line, from a write that is under way or was cut off. One that parses is whole, and must verify. */
export const isTorn = (line: string): boolean => parseObject(line) === undefined;

const MAC_FIELD_LENGTH = ',"mac":""}'.length + 64;

/** The hash covers the line's very bytes, so there is no canonical form to disagree about. */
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
