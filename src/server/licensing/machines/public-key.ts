/** A machine's key is stored as its two coordinates, which load in half the time that PEM takes. */
import { createPublicKey, type KeyObject } from "node:crypto";

export function packKey(key: KeyObject): string {
  const { x, y } = key.export({ format: "jwk" });
  return `${x}.${y}`;
}

/** Loading a key costs nearly as much as checking a signature. Each that is kept takes about 3 KB. */
const MAX_KEPT = 10_000;
const kept = new Map<string, KeyObject>();

export function unpackKey(packed: string): KeyObject {
  const known = kept.get(packed);
  if (known) return known;
  const [x = "", y = ""] = packed.split(".");
  const key = createPublicKey({ format: "jwk", key: { kty: "EC", crv: "P-256", x, y } });
  // Machines come in turn, so in a larger fleet the oldest key is the next that is needed: evict none.
  if (kept.size < MAX_KEPT) kept.set(packed, key);
  return key;
}
