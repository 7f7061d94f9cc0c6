import { z } from "zod";
import { SECOND } from "../../../platform/duration.ts";
import { LeaseholdError } from "../../../platform/errors.ts";
import { MAX_AIR_GAP_BYTES, parseRequestFile } from "../../../protocol/air-gap.ts";
import { DRM_PATHS, type DrmAction, type DrmRefusal } from "../../../protocol/drm.ts";
import { formatSignedFile } from "../../../protocol/mailed.ts";
import { REQUEST_HEADERS } from "../../../protocol/signed-request.ts";
import { seconds } from "../../licensing/licenses/input.ts";
import { fileForMachine, isoUntil } from "../../licensing/machines/views.ts";
import type { ServerModule } from "../../subject.ts";
import { adminRoute } from "../admin/route.ts";
import { errorReply } from "../errors.ts";
import { header, json, type Route } from "../route.ts";
import { respond } from "./respond.ts";

const ACTIONS = Object.keys(DRM_PATHS) as DrmAction[];
const MAX_REQUEST_BYTES = 128 * 1024;

function machineRoute(action: DrmAction): Route {
  const event = `drm.${action}`;
  return {
    method: "POST",
    path: DRM_PATHS[action],
    bodyLimit: MAX_REQUEST_BYTES,
    needsClock: true,
    async handle(context, request) {
      const signed = {
        // Not the path as it arrived, which a proxy may have changed.
        path: DRM_PATHS[action],
        machineId: header(request, REQUEST_HEADERS.machineId) ?? "",
        timestamp: header(request, REQUEST_HEADERS.timestamp) ?? "",
        nonce: header(request, REQUEST_HEADERS.nonce) ?? "",
        signature: header(request, REQUEST_HEADERS.signature) ?? "",
        body: request.body,
      };
      const response = await respond(context.as("machine"), { action, signed, delivery: "network" });
      context.count(event, "outcome" in response ? response.outcome.status : response.refusal.code);
      if ("outcome" in response) return json(response.envelope);
      const body: DrmRefusal = { ...response.refusal.toJSON(), envelope: response.envelope };
      return { ...errorReply(context, response.refusal), body: JSON.stringify(body) };
    },
  };
}

const answer = adminRoute({
  method: "POST",
  path: "/air-gap/answer",
  summary: "Answer the request file of a machine that has no network",
  role: "support",
  needsClock: true,
  bodyLimit: 2 * MAX_AIR_GAP_BYTES,
  input: z.strictObject({
    request: z.string().max(MAX_AIR_GAP_BYTES).describe("The text of the request file."),
    valid_for_seconds: seconds.optional().describe("By default the lease lasts until the licence ends."),
  }),
  output: fileForMachine,
  async run(context, { request, valid_for_seconds }) {
    const signed = parseRequestFile(request);
    const action = ACTIONS.find((name) => DRM_PATHS[name] === signed.path);
    if (!action) throw new LeaseholdError("NOT_AN_AIR_GAP_FILE", "The request is of an unknown kind.");
    const response = await respond(context, {
      action,
      signed,
      delivery: "file",
      validForSeconds: valid_for_seconds,
    });
    if ("refusal" in response) throw response.refusal;
    const { status, license, lease } = response.outcome;
    return {
      machine_id: signed.machineId,
      license_key: license.license_key,
      status,
      valid_until: lease ? isoUntil(lease.not_after * SECOND) : null,
      file: formatSignedFile(response.envelope),
    };
  },
  audit: (_input, { machine_id, license_key, status, valid_until }) => ({
    action: "machine.answered",
    target: machine_id,
    details: { license_key, status, valid_until },
  }),
});

export const subject: ServerModule = {
  name: "drm",
  routes: [...ACTIONS.map(machineRoute), answer],
  statuses: {
    BAD_SIGNATURE: 401,
    CLOCK_SKEW: 401,
    REPLAYED: 401,
    LICENSE_NEEDS_FILE: 403,
    MACHINE_COPIED: 403,
    MACHINE_DECOMMISSIONED: 403,
    MACHINE_RELEASED: 403,
    TRANSFER_LIMIT: 403,
    TRIAL_USED: 403,
    MACHINE_KEY_MISMATCH: 409,
    NO_SEATS: 409,
    STALE_LICENSE: 409,
  },
};
