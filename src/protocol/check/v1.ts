/** Version 1 of the check protocol: see docs/protocols/check.md. */
import type { JsonObject } from "../../platform/json.ts";
import { deriveKey, isMacOf, type MacKey, macOf, withLastField } from "./mac.ts";

const MAX_NONCE_LENGTH = 256;

export interface V1Request {
  package: string;
  ts: number;
  nonce: string;
  sig: string;
}

export interface V1Reply {
  ok: boolean;
  licensed: boolean;
  mode: string;
  valid_until: number;
  reason: string;
  ts: number;
}

/** Deployed clients sign a message that ends in `"sig":""`. Others leave the field out. */
export type SigningForm = "empty sig" | "no sig";
const FORMS: readonly SigningForm[] = ["empty sig", "no sig"];

export function v1Key(ipcSecret: string, hostId: string, hostname: string): MacKey {
  return deriveKey(ipcSecret, `${hostId}:${hostname.split(".")[0]}`, "zid-packages-hkdf");
}

export function isV1Request(message: JsonObject): message is JsonObject & V1Request {
  const { op, ts, nonce, sig } = message;
  return (
    op === "CHECK" &&
    typeof message.package === "string" &&
    Number.isSafeInteger(ts) &&
    typeof nonce === "string" &&
    nonce !== "" &&
    nonce.length <= MAX_NONCE_LENGTH &&
    typeof sig === "string"
  );
}

function signedText(unsigned: string, form: SigningForm): string {
  return form === "no sig" ? unsigned : withLastField(unsigned, "sig", "");
}

/** The signing form under which the request's signature is valid, or undefined if it is valid under neither. */
export function signingFormOf(request: V1Request, key: MacKey): SigningForm | undefined {
  const { ts, nonce } = request;
  const unsigned = JSON.stringify({ op: "CHECK", package: request.package, ts, nonce });
  const sig = request.sig.toLowerCase();
  return FORMS.find((form) => isMacOf(sig, key, signedText(unsigned, form)));
}

export function v1ReplyLine(reply: V1Reply, key: MacKey, form: SigningForm): string {
  const { ok, licensed, mode, valid_until, reason, ts } = reply;
  const unsigned = JSON.stringify({ ok, licensed, mode, valid_until, reason, ts });
  return `${withLastField(unsigned, "sig", macOf(key, signedText(unsigned, form)))}\n`;
}
