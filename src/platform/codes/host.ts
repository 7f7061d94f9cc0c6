export const HOST = {
  SERVICE_FAILED: "The system's service manager is absent, or refused.",
} as const;
