export const SERVER = {
  NOT_FOUND: "The server has no such route or record.",
  FORBIDDEN: "The token's role does not allow this.",
  CONFLICT: "The record's present state does not allow this.",
  REQUEST_TOO_LARGE: "The request's body is over the route's limit.",
  REQUEST_TIMEOUT: "The request did not arrive in time.",
  IDEMPOTENCY_CONFLICT: "The idempotency key was used before, for another request.",
} as const;
