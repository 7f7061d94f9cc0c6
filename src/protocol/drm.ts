/** What machines and the server say to each other. Sentinel clients send, and read, only the fields so marked. */
import type { ErrorBody, ErrorCode } from "../platform/errors.ts";
import type { JsonObject } from "../platform/json.ts";
import type { Envelope } from "./envelope.ts";

export const DRM_PATHS = {
  activate: "/api/v1/drm/activate/",
  heartbeat: "/api/v1/drm/heartbeat/",
  acknowledgeDecommission: "/api/v1/drm/decommission-ack/",
  deactivate: "/api/v1/drm/deactivate/",
} as const;

export type DrmAction = keyof typeof DRM_PATHS;

export interface Alert {
  severity: "critical" | "warning" | "info";
  /** A stable word. */
  name: string;
  message: string;
}

export interface DrmRequest {
  // Sentinel's. It sends the key and the platform on activation only.
  license_key: string;
  machine_id: string;
  machine_public_key_pem?: string;
  platform?: string;
  software_version?: string;

  /** Says that the machine reads leases and certificates. */
  protocol?: 2;
  label?: string;
  host_hash?: string;
  fingerprint?: string;
  /** The last lease, by which a server restored from a backup knows the machine. */
  lease?: Envelope;
  /** Offline budget used so far. The server keeps the highest. */
  spent_seconds?: number;
  /** From the last reply. Two machines with one identity cannot both have the latest. */
  copy_token?: string;
  alerts?: Alert[];
  /** On activation: nobody asked for it, the machine lost its state. A released machine stays out. */
  recovering?: boolean;
  /** On activation: the machine whose seat this one takes. */
  replaces?: string;
  /** A P-256 key, apart from the signing key, to which secrets and content keys are encrypted. */
  encryption_key_pem?: string;
  /** What the machine holds of each. */
  secrets?: JsonObject;
  content?: JsonObject;
}

export type ReplyStatus =
  | "ACTIVE"
  | "DECOMMISSION_PENDING"
  | "SUSPENDED"
  | "REVOKED"
  | "EXPIRED"
  | "DECOMMISSIONED"
  /** The answer to a deactivation. */
  | "RELEASED"
  /** In the envelope of a 4xx answer, with `code` and `error`. */
  | "REFUSED";

export interface DrmReply {
  // Sentinel's.
  status: ReplyStatus;
  machine_id: string;
  license_key: string;
  request_nonce: string;
  responded_at: string;
  expiry_date?: string;
  heartbeat_interval_minutes?: number;
  heartbeat_grace_period_days?: number;
  features?: JsonObject;
  decommission_pending?: boolean;

  typ: "reply";
  request_hash: string;
  /** The licence's, whatever the status, so that a machine can tell an answer from an old backup. */
  updated_at?: string;
  lease?: Envelope;
  spent_seconds?: number;
  copy_token?: string;
  /** The root's list of retired signing keys. */
  retired_keys?: Envelope;
  customer?: string;
  /** In an `ACTIVE` reply: what the machine lacks of each. */
  secrets?: JsonObject;
  content?: JsonObject;
  code?: ErrorCode;
  error?: string;
}

/** The body of a 4xx answer. It has an envelope wherever the request's signature held. */
export interface DrmRefusal extends ErrorBody {
  envelope?: Envelope;
}
