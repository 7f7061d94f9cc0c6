/** A hardware fingerprint: `hw1:machine=HASH,board=HASH,disk=HASH`, with the parts that could be read. */
import { sha256 } from "../platform/hash.ts";

/** Raw probe results. */
export type Components = Readonly<Record<"machine" | "board" | "disk", string>>;

const PLACEHOLDERS = new Set([
  "03000200040005000006000700080009",
  "00020003000400050006000700080009",
  "12345678123456789012345678901234",
  "0123456789",
  "123456789",
  "default",
  "defaultstring",
  "na",
  "none",
  "notapplicable",
  "notavailable",
  "notpresent",
  "notsettable",
  "notspecified",
  "null",
  "systemserialnumber",
  "tobefilledbyoem",
  "uninitialized",
  "unknown",
]);

/** Hashes the components, leaving out empty and placeholder values. Returns undefined if none is left. */
export function fingerprintOf(components: Components): string | undefined {
  const parts = Object.entries(components).flatMap(([name, raw]) => {
    const value = raw.toLowerCase().replace(/[^\p{L}\p{N}]/gu, "");
    if (/^(0*|f*)$/.test(value) || PLACEHOLDERS.has(value)) return [];
    return [`${name}=${sha256(`leasehold:${name}:${value}`).slice(0, 24)}`];
  });
  return parts.length > 0 ? `hw1:${parts.join(",")}` : undefined;
}

/** Sentinel's fingerprint format: one hash of all components, so a change to any component changes it. */
export function sentinelFingerprint({ board, disk, machine }: Components): string {
  return sha256(board + disk + machine);
}

export function isSentinelFingerprint(text: string): boolean {
  return /^[0-9a-f]{64}$/i.test(text);
}

/** The canonical form of a pasted fingerprint in either format, or undefined if the text is not a fingerprint. */
export function normalizeFingerprint(pasted: string): string | undefined {
  const text = pasted
    .slice(0, 1024)
    .replace(/[\s\p{Cf}"']/gu, "")
    .toLowerCase();
  const ours = /^hw1:[a-z]{1,16}=[0-9a-f]{24}(,[a-z]{1,16}=[0-9a-f]{24}){0,7}$/.test(text);
  return ours || isSentinelFingerprint(text) ? text : undefined;
}

function partsOf(fingerprint: string | undefined): string[] {
  return fingerprint?.startsWith("hw1:") ? [...new Set(fingerprint.slice(4).split(","))] : [];
}

/** How many of the recorded components the present fingerprint still has. */
export function sharedComponents(recorded: string, present: string | undefined): number {
  const own = partsOf(present);
  return partsOf(recorded).filter((part) => own.includes(part)).length;
}

/**
 * The board and the disk together, if both could be read. A clone of a virtual machine has another board, and a
 * container has no disk.
 */
export function physicalPartsOf(fingerprint: string | undefined): string | undefined {
  const parts = partsOf(fingerprint).filter((part) => /^(board|disk)=/.test(part));
  return parts.length === 2 ? parts.sort().join(",") : undefined;
}

/** True when more than half of the recorded components are unchanged. */
export function isSameHardware(recorded: string, present: string | undefined): boolean {
  return 2 * sharedComponents(recorded, present) > partsOf(recorded).length;
}

/** Whether a licence's fingerprint, in either format, matches the machine that has these components. */
export function fitsMachine(fingerprint: string, components: Components): boolean {
  const present = fingerprintOf(components);
  if (!isSentinelFingerprint(fingerprint)) return isSameHardware(fingerprint, present);
  return present !== undefined && fingerprint.toLowerCase() === sentinelFingerprint(components);
}
