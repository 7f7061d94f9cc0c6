/** What the server knows of the statements that a machine holds, and of those that were only sent to it as files. */

import type { ErrorCode } from "../../../platform/errors.ts";
import { type ReplyStatus, STATUS_CODES } from "../../../protocol/drm.ts";
import {
  isStop,
  merge,
  mergeLiveReply,
  type Statement,
  type Stop,
  stopReasonOf,
} from "../../../protocol/statements.ts";
import type { License } from "../licenses/license.ts";
import type { Machine } from "./machine.ts";

export interface MachineHoldings {
  /** What it has reported, and the last reply that went to it over the network. */
  known: Statement[];
  /** Answers and extensions. Nothing tells the server whether a file was applied, until the machine next reports. */
  sent: Statement[];
}

/** `at` is the row's `last_seen_at`. If they differ, an older node has written the row since. */
type Stored = MachineHoldings & { at: number };

export function holdingsOf(machine: Machine, license: License): MachineHoldings {
  const stored: Stored | undefined = machine.holdings === null ? undefined : JSON.parse(machine.holdings);
  if (stored?.at === machine.last_seen_at) return stored;
  // An older release recorded only the last reply.
  const signed = {
    signed_at: machine.last_seen_at,
    updated_at: Math.min(license.updated_at, machine.last_seen_at),
  };
  const stop = stopFor(machine.outcome, signed, machine.last_seen_at);
  const file: Statement = { ...signed, source: "air_gap", not_after: machine.file_lease_until };
  const files = machine.file_lease_until > 0 ? [file] : [];
  if (machine.delivery === "file") return { known: [], sent: stop ? [stop] : files };
  return { known: [stop ?? { ...signed, source: "heartbeat", not_after: machine.lease_until }], sent: files };
}

export function storedHoldings({ last_seen_at }: Machine, { known, sent }: MachineHoldings): string {
  return JSON.stringify({ at: last_seen_at, known, sent } satisfies Stored);
}

/** The stop that the agent makes of a reply with this status, or of a refusal with this code. */
export function stopFor(
  outcome: string,
  { updated_at }: Pick<License, "updated_at">,
  now: number,
): Stop | undefined {
  const reason = stopReasonOf(STATUS_CODES[outcome as ReplyStatus] ?? (outcome as ErrorCode));
  return reason && { reason, signed_at: now, updated_at };
}

export function afterNetworkReply(
  { sent }: MachineHoldings,
  reported: Statement[],
  reply: Statement[],
): MachineHoldings {
  const known = mergeLiveReply(reported, reply).kept;
  // A later stop can end a file lease whether or not the machine has applied it, and the reply overtakes any stop.
  const open = sent.length > 0 ? merge([...known, ...sent]).leases : [];
  return { known, sent: sent.filter((each) => !isStop(each) && open.includes(each)) };
}

/** Request files can be answered in any order, so what one reports is added to what is known. */
export function afterFile(
  { known, sent }: MachineHoldings,
  reported: Statement[],
  file: Statement[],
): MachineHoldings {
  return { known: merge([...known, ...reported]).kept, sent: merge([...sent, ...file]).kept };
}
