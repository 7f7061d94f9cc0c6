/** The signed envelope that licences, replies, leases and tokens share. */
import type { KeyObject } from "node:crypto";
import { isObject, type JsonObject, parseObject } from "../platform/json.ts";
import { isSignedBy, keyId, parsePublicKey, publicKeyPem, signText } from "./keys.ts";
import { isText, isTextList } from "./shape.ts";

export interface Envelope {
  alg: string;
  kid?: string;
  payload: string;
  sig: string;
  /** The root's certificate for the signing key, for readers whose vendor file is older than that key. */
  cert?: Envelope;
}

export interface Signer {
  readonly key: KeyObject;
  readonly cert?: Envelope | undefined;
}

/** Whose signatures count. */
export interface Trust {
  readonly keys: readonly KeyObject[];
  readonly root?: KeyObject | undefined;
  readonly retired?: readonly string[] | undefined;
}

export function isEnvelope(value: unknown): value is Envelope {
  return isObject(value) && isText(value.alg) && isText(value.payload) && typeof value.sig === "string";
}

export function signEnvelope(content: object, { key, cert }: Signer): Envelope {
  const payload = Buffer.from(JSON.stringify(content)).toString("base64url");
  return { alg: "ES256", kid: keyId(key), payload, sig: signText(payload, key), ...(cert && { cert }) };
}

/** What an envelope says, before anyone has vouched for it. */
export function unverifiedPayload(envelope: Envelope): JsonObject | undefined {
  return parseObject(Buffer.from(envelope.payload, "base64url").toString());
}

export function isAuthentic(envelope: Envelope, { keys, root, retired = [] }: Trust): boolean {
  const signed = (key: KeyObject | undefined): boolean =>
    key !== undefined && !retired.includes(keyId(key)) && isSignedBy(envelope.payload, envelope.sig, key);
  if (envelope.alg !== "ES256") return false;
  // The id is a hint that nobody signed, and another issuer may form it differently.
  const named = keys.filter((key) => keyId(key) === envelope.kid);
  if (named.length > 0) return named.some(signed);
  return signed(certifiedKey(envelope.cert, root)) || keys.some(signed);
}

/** After a rotation every envelope brings the same certificate, and opening it costs more than the rest. */
const lastCertified = new WeakMap<KeyObject, { cert: Envelope; key: KeyObject }>();

function certifiedKey(cert: unknown, root: KeyObject | undefined): KeyObject | undefined {
  if (!root || !isEnvelope(cert)) return undefined;
  const last = lastCertified.get(root);
  if (last?.cert.payload === cert.payload && last.cert.sig === cert.sig) return last.key;
  const key = parsePublicKey(openRootStatement(cert, root, "signing-key")?.key);
  if (key) lastCertified.set(root, { cert, key });
  return key;
}

/** The payload, if `value` is an envelope of that kind under a trusted signature. */
export function openEnvelope(value: unknown, trust: Trust, typ: string): JsonObject | undefined {
  if (!isEnvelope(value) || !isAuthentic(value, trust)) return undefined;
  const payload = unverifiedPayload(value);
  return payload?.typ === typ ? payload : undefined;
}

function openRootStatement(value: unknown, root: KeyObject | undefined, typ: string): JsonObject | undefined {
  return root && openEnvelope(value, { keys: [root] }, typ);
}

export function certifyKey(signingKey: KeyObject, root: KeyObject): Envelope {
  return signEnvelope({ typ: "signing-key", key: publicKeyPem(signingKey) }, { key: root });
}

/** The root's word that these signing keys no longer count. */
export function retireKeys(keyIds: readonly string[], root: KeyObject): Envelope {
  return signEnvelope({ typ: "retired-keys", key_ids: keyIds }, { key: root });
}

export function retiredKeysIn(statement: unknown, { root }: Trust): string[] {
  const keyIds = openRootStatement(statement, root, "retired-keys")?.key_ids;
  return isTextList(keyIds) ? keyIds : [];
}
