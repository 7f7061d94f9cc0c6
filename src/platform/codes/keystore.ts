export const KEYSTORE = {
  KEYSTORE_LOCKED: "The keystore is there, but does not give out keys now.",
  KEYSTORE_UNREACHABLE: "The keystore did not answer, or cannot be read.",
  KEYSTORE_CORRUPT: "The keystore answered with something that does not decrypt.",
  KEYSTORE_RESET: "The TPM was cleared or replaced, so the keys sealed to it are gone for good.",
} as const;
