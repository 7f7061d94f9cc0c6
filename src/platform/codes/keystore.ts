export const KEYSTORE = {
  KEYSTORE_LOCKED: "The keystore is there, but does not give out keys now.",
  KEYSTORE_UNREACHABLE: "The keystore did not answer, or cannot be read.",
  KEYSTORE_CORRUPT: "The keystore answered with something that does not decrypt.",
  KEYSTORE_RESET: "The TPM or the OS keystore was cleared or replaced, so the keys that it held are gone.",
  INVALID_RECOVERY_KEY: "The text is no recovery key, or is mistyped.",
  RECOVERY_INCOMPLETE: "The recovery key does not open or restore every key that it should.",
} as const;
