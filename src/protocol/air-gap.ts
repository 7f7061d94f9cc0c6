/**
 * File formats for a machine with no network. A request file holds the signed request that the machine would
 * have sent. An answer file holds the envelope that the server would have replied with. An extension file holds
 * only a lease.
 */
import { LeaseholdError } from "../platform/errors.ts";
import { parseObject } from "../platform/json.ts";
import { type Envelope, isEnvelope } from "./envelope.ts";
import { formatSignedFile, parseMailedJson } from "./mailed.ts";
import { firstInvalidField, isText } from "./shape.ts";
import type { SignedRequest } from "./signed-request.ts";

export const MAX_AIR_GAP_BYTES = 1024 * 1024;

const REQUEST = {
  path: isText,
  machineId: isText,
  timestamp: isText,
  nonce: isText,
  body: isText,
  signature: isText,
};

export function formatRequestFile(request: SignedRequest): string {
  const encoded = Buffer.from(JSON.stringify(request)).toString("base64url");
  return formatSignedFile({ typ: "air-gap-request", request: encoded });
}

export function parseRequestFile(text: string): SignedRequest {
  const file = parseMailedJson(text);
  const encoded = file?.typ === "air-gap-request" && isText(file.request) ? file.request : "";
  const request = parseObject(Buffer.from(encoded, "base64url").toString());
  if (request && firstInvalidField(request, REQUEST) === undefined)
    return request as unknown as SignedRequest;
  throw new LeaseholdError("NOT_AN_AIR_GAP_FILE", "The file is no request from a machine, or is cut short.", {
    remedy: "Use the file that `leasehold agent request` wrote on that machine.",
  });
}

export function parseAnswerFile(text: string): Envelope {
  const file = parseMailedJson(text);
  if (isEnvelope(file)) return file;
  throw new LeaseholdError("NOT_AN_AIR_GAP_FILE", "The file is no answer from the vendor, or is cut short.", {
    remedy: "Use the file that the vendor sent back.",
  });
}
