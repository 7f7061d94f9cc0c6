export const SECRETS = {
  UNKNOWN_SECRET: "The machine has no secret of that version.",
  NO_LIVE_SECRET: "The machine has not acknowledged a secret that a token could be minted under.",
  ROTATION_FAILED: "No new secret arrived. The secrets are as they were.",
  TOKEN_TOO_LONG_LIVED: "The token would outlive its secret, or the licence.",
  TOKEN_NOT_ALLOWED: "The licence or the seat has ended, or the licence does not hold the package.",
  AUDIT_LOG_BROKEN: "The audit log was edited, or records are missing from it.",
  METRICS_UNAVAILABLE: "The agent cannot listen on the address given for metrics.",
} as const;
