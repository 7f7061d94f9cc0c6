export const SECRETS = {} as const;
