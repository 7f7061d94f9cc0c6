export const DATABASE = {} as const;
