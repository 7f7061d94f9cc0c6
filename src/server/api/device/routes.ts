import { DRM_PATHS, type DrmAction, type DrmRefusal } from "../../../protocol/drm.ts";
import { REQUEST_HEADERS } from "../../../protocol/signed-request.ts";
import { errorReply } from "../errors.ts";
import { header, json, type Route } from "../route.ts";
import { respond } from "./respond.ts";

export const DRM_ACTIONS = Object.keys(DRM_PATHS) as DrmAction[];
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
      const response = await respond(context.as({ id: `machine:${signed.machineId}`, name: "machine" }), {
        action,
        signed,
        delivery: "network",
      });
      context.count(event, "outcome" in response ? response.outcome.status : response.refusal.code);
      if ("outcome" in response) return json(response.envelope);
      const body: DrmRefusal = { ...response.refusal.toJSON(), envelope: response.envelope };
      return { ...errorReply(context, response.refusal), body: JSON.stringify(body) };
    },
  };
}

export const DEVICE_ROUTES = DRM_ACTIONS.map(machineRoute);
