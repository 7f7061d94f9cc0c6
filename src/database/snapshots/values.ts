import { LeaseholdError } from "../../platform/errors.ts";
import {
  isSnapshotKey,
  MAX_SNAPSHOT_BYTES,
  MAX_SNAPSHOT_DEPTH,
  snapshotValueError,
} from "../../protocol/snapshots.ts";

export function checkedKey(key: string): string {
  if (isSnapshotKey(key)) return key;
  throw new LeaseholdError("SNAPSHOT_INVALID", "A snapshot's key must be 1 to 256 characters on one line.");
}

export function checkedJson(text: string): string {
  const fault = snapshotValueError(text);
  if (!fault) return text;
  if (fault === "too large") {
    throw new LeaseholdError(
      "SNAPSHOT_TOO_LARGE",
      `A snapshot may take at most ${MAX_SNAPSHOT_BYTES} bytes.`,
      {
        remedy: "Split it among several keys.",
      },
    );
  }
  if (fault === "too deep") {
    throw new LeaseholdError("SNAPSHOT_INVALID", `A snapshot may nest at most ${MAX_SNAPSHOT_DEPTH} levels.`);
  }
  throw new LeaseholdError("SNAPSHOT_INVALID", "The snapshot's value is not JSON.", {
    remedy: `Use straight double quotes, and no comment, NaN or trailing comma, as in '{"page": 12}'.`,
  });
}

export function toJson(value: unknown): string {
  let text: string | undefined;
  try {
    // Reject a promise, which would be stored as {}.
    text = value instanceof Promise ? undefined : JSON.stringify(value);
  } catch {
    // The value has a cycle or a bigint. The error is dropped, because its message would reveal the value's
    // keys.
  }
  if (text !== undefined) return checkedJson(text);
  throw new LeaseholdError("SNAPSHOT_INVALID", "The snapshot's value cannot be written as JSON.");
}

/** Parses stored JSON. Returns undefined for a deleted or missing snapshot. */
export function fromJson(text: string | null | undefined): unknown {
  return typeof text === "string" ? JSON.parse(text) : undefined;
}
