export const VENDOR = {
  INVALID_TERMS: "The licence's terms contradict each other, or are too large.",
  LICENSE_EXISTS: "A licence with this key has been issued already.",
  LICENSE_NEEDS_FILE: "A hardware-bound licence is activated with its file, not with its key.",
} as const;
