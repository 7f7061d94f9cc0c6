/** What other modules send along with an `ACTIVE` reply, each in the field that bears its name. */
import { createPublicKey, type KeyObject } from "node:crypto";
import { messageOf } from "../../../platform/errors.ts";
import type { JsonObject } from "../../../platform/json.ts";
import type { DrmReply } from "../../../protocol/drm.ts";
import type { Lease } from "../../../protocol/lease.ts";
import type { AuthenticatedRequest } from "../../api/device/authenticate.ts";
import { grantContent } from "../../content/keys.ts";
import type { Context } from "../../runtime/context.ts";
import { grantSecrets } from "../../secrets/extension.ts";
import type { License } from "../licenses/license.ts";
import type { Machine } from "../machines/machine.ts";
import type { Outcome } from "./check-in.ts";

export interface HeartbeatInput {
  machine: Machine;
  license: License;
  lease: Lease;
  /** The rider's field of the request. */
  report: JsonObject | undefined;
  delivery: Machine["delivery"];
  now: number;
  /** Parsed when it is asked for, which costs more than a signature. */
  encryptionKey(): KeyObject;
}

type Name = "secrets" | "content";

/** Makes no query while the machine has all that it should. */
type Rider = (context: Context, ride: HeartbeatInput) => Promise<JsonObject | undefined>;

const RIDERS: [Name, Rider][] = [
  ["content", grantContent],
  ["secrets", grantSecrets],
];

export async function collectRiders(
  context: Context,
  visit: AuthenticatedRequest,
  outcome: Outcome,
): Promise<Pick<DrmReply, Name>> {
  const { machine, license, lease } = outcome;
  const pem = machine?.encryption_key_pem;
  const fields: Pick<DrmReply, Name> = {};
  if (!machine || !lease || !pem) return fields;
  const { delivery, now, request } = visit;
  const encryptionKey = (): KeyObject => createPublicKey(pem);
  for (const [name, rider] of RIDERS) {
    try {
      const grant = await rider(context, {
        machine,
        license,
        lease,
        report: request[name],
        delivery,
        now,
        encryptionKey,
      });
      if (grant) fields[name] = grant;
    } catch (error) {
      // Online, the next heartbeat tries again. A file has no next, and someone is there to see the error.
      if (delivery === "file") throw error;
      context.log("error", `A reply went out without its ${name}`, {
        machine_id: machine.id,
        error: messageOf(error),
      });
    }
  }
  return fields;
}
