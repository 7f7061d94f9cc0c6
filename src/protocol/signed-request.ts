/** How a machine signs a request to the server. */
import type { KeyObject } from "node:crypto";
import { sha256 } from "../platform/hash.ts";
import { signText } from "./keys.ts";

/** How far a request's time may be from the server's. */
export const MAX_SKEW_SECONDS = 300;

export interface SignedRequest {
  path: string;
  machineId: string;
  /** Unix seconds, as sent. */
  timestamp: string;
  nonce: string;
  body: string;
  signature: string;
}

type Unsigned = Omit<SignedRequest, "signature">;

export const REQUEST_HEADERS = {
  machineId: "x-sentinel-machine-id",
  timestamp: "x-sentinel-timestamp",
  nonce: "x-sentinel-nonce",
  signature: "x-sentinel-signature",
} as const;

export function signedText({ path, timestamp, nonce, body }: Unsigned): string {
  return `POST\n${path}\n${timestamp}\n${nonce}\n${sha256(body)}`;
}

export function signRequest(request: Unsigned, machineKey: KeyObject): SignedRequest {
  return { ...request, signature: signText(signedText(request), machineKey) };
}

/**
 * A reply includes this hash of the whole signed request, so that an intermediary cannot change the route or
 * the body.
 */
export function requestHash(request: SignedRequest): string {
  return sha256(`${signedText(request)}\n${request.signature}`);
}

export function headersOf(request: SignedRequest): Record<string, string> {
  return {
    "content-type": "application/json",
    [REQUEST_HEADERS.machineId]: request.machineId,
    [REQUEST_HEADERS.timestamp]: request.timestamp,
    [REQUEST_HEADERS.nonce]: request.nonce,
    [REQUEST_HEADERS.signature]: request.signature,
  };
}
