/** The client side of rotating and retiring signing keys. It runs on the machine that holds the root key. */
import { createPrivateKey, createPublicKey, type KeyObject } from "node:crypto";
import { hasCode, LeaseholdError } from "../../../platform/errors.ts";
import { readTextFile } from "../../../platform/text.ts";
import { certifyKey, retireKeys } from "../../../protocol/envelope.ts";
import { publicKeyPem } from "../../../protocol/keys.ts";
import type { KeyList } from "../../system/signing-keys.ts";
import type { AdminApi } from "./types.ts";

export async function rotateSigningKey(admin: AdminApi, rootKeyFile: string): Promise<KeyList> {
  const root = loadRootKey(rootKeyFile, await admin("GET /keys"));
  const next = await admin("POST /keys/next");
  return admin("POST /keys/rotate", { certificate: certifyKey(createPublicKey(next.public_key), root) });
}

/** Retires the key with that id. Without an id, retires every key except the current signing key. */
export async function retireSigningKeys(admin: AdminApi, rootKeyFile: string, id?: string): Promise<KeyList> {
  const list = await admin("GET /keys");
  const root = loadRootKey(rootKeyFile, list);
  const chosen = list.items.filter((key) => (id === undefined ? key.status !== "signing" : key.id === id));
  if (chosen.length === 0) {
    const message = id === undefined ? "There is no earlier key to retire." : "There is no such signing key.";
    throw new LeaseholdError("NOT_FOUND", message, {
      remedy: "`leasehold server keys list` shows the keys.",
    });
  }
  const ids = new Set([...list.retired, ...chosen.map((key) => key.id)]);
  return admin("POST /keys/retire", { statement: retireKeys([...ids], root) });
}

function loadRootKey(path: string, { root }: KeyList): KeyObject {
  const refuse = (message: string): LeaseholdError =>
    new LeaseholdError("WRONG_ROOT_KEY", message, {
      remedy: "Name the root.key that `server init` made with --root-key.",
    });
  let key: KeyObject;
  try {
    key = createPrivateKey(
      readTextFile(path, "root key", 16 * 1024)
        .replace(/\s*[\r\n]\s*/g, "\n")
        .trim(),
    );
  } catch (error) {
    if (hasCode(error, "FILE_NOT_FOUND")) throw refuse(`There is no root key at ${path}.`);
    throw error instanceof LeaseholdError
      ? error
      : refuse(`${path} is not an unencrypted private key in PEM form.`);
  }
  if (publicKeyPem(key) !== root) throw refuse(`${path} is not this vendor's root key.`);
  return key;
}
