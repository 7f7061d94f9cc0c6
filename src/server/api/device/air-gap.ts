import { z } from "zod";
import { SECOND } from "../../../platform/duration.ts";
import { LeaseholdError } from "../../../platform/errors.ts";
import { MAX_AIR_GAP_BYTES, parseRequestFile } from "../../../protocol/air-gap.ts";
import { DRM_PATHS } from "../../../protocol/drm.ts";
import { formatSignedFile } from "../../../protocol/mailed.ts";
import { writeOperation } from "../../auth/operation.ts";
import { seconds } from "../../licensing/licenses/input.ts";
import { fileForMachine, isoUntil } from "../../licensing/machines/views.ts";
import { respond } from "./respond.ts";
import { DRM_ACTIONS } from "./routes.ts";
export const answerRequestFile = writeOperation({
  summary: "Answer the request file of a machine that has no network",
  scopes: ["machines:write"],
  needsClock: true,
  input: z.strictObject({
    request: z.string().max(MAX_AIR_GAP_BYTES).describe("The text of the request file."),
    valid_for_seconds: seconds.optional().describe("By default the lease lasts until the licence ends."),
    accept_outdated: z
      .boolean()
      .optional()
      .describe("Answer even if the request is older than the machine's last change of seat."),
  }),
  output: fileForMachine,
  async run(context, { request, valid_for_seconds, accept_outdated }) {
    const signed = parseRequestFile(request);
    const action = DRM_ACTIONS.find((name) => DRM_PATHS[name] === signed.path);
    if (!action) throw new LeaseholdError("NOT_AN_AIR_GAP_FILE", "The request is of an unknown kind.");
    const response = await respond(context, {
      action,
      signed,
      delivery: "file",
      validForSeconds: valid_for_seconds,
      acceptOutdated: accept_outdated,
    });
    if ("refusal" in response) throw response.refusal;
    const { status, license, machine, lease } = response.outcome;
    return {
      machine_id: signed.machineId,
      license_id: license.id,
      license_key: license.license_key,
      customer: license.customer,
      label: machine?.label ?? null,
      status,
      valid_until: lease ? isoUntil(lease.not_after * SECOND) : null,
      file: formatSignedFile(response.envelope),
    };
  },
  audit: (_input, { machine_id, license_id, license_key, customer, label, status, valid_until }) => ({
    action: "machine.answered",
    target: machine_id,
    licenseId: license_id,
    details: { license_key, customer, label, status, valid_until },
  }),
});
