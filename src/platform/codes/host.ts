export const HOST = {} as const;
