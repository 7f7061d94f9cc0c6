import { createPublicKey, randomBytes } from "node:crypto";
import { generatePrivateKey } from "../../src/protocol/keys.ts";
import { mintToken, openToken, parseToken, type TokenGrant } from "../../src/protocol/token.ts";

export const signer = { key: generatePrivateKey() };
export const secret = randomBytes(32);
export const holder = { machineId: "till-1", trust: { keys: [createPublicKey(signer.key)] }, now: 1000 };

export const grant: TokenGrant = {
  token_id: "t-1",
  machine_id: "till-1",
  package: "till",
  claims: { shift: "soirée" },
  secret_version: 7,
  issued_at: "1970-01-01T00:00:00.000Z",
  expires_at: "1970-01-01T00:00:02.000Z",
};

export const token = mintToken(grant, signer, secret);

export function reasonFor(text: string, changes: Partial<typeof holder> = {}): string {
  const parsed = parseToken(text);
  return parsed ? openToken(parsed, secret, { ...holder, ...changes }).reason : "malformed";
}
