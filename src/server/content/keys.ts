/**
 * A package's content key is derived from the wrapping key. Nothing is stored, so every node agrees on it,
 * and a server restored from a backup of any age still has the key to everything that was ever sealed.
 */
import type { Wrapper } from "../keys/wrapping.ts";

export function contentKey(wrapper: Wrapper, name: string): Buffer {
  return wrapper.derive(`content key of ${name}`);
}
