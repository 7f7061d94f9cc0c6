import type { VNode } from "preact";
import { words } from "../format.ts";
import { Badge, type Tone } from "./text.tsx";

const TONES: Record<string, Tone> = {
  active: "good",
  delivered: "good",
  signing: "good",
  suspended: "warn",
  paused: "warn",
  pending: "warn",
  decommission_pending: "warn",
  expired: "bad",
  revoked: "bad",
  failed: "bad",
  failing: "bad",
};

/** The status of a licence, machine, token, webhook or delivery. */
export function Status({ status }: { status: string }): VNode {
  return <Badge tone={TONES[status.toLowerCase()] ?? "quiet"}>{words(status)}</Badge>;
}

export const SEVERITY_TONES = { critical: "bad", warning: "warn", info: "quiet" } as const;
