export const SERVER = {} as const;
