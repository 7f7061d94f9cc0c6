export const VENDOR = {} as const;
