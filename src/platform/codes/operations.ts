export const OPERATIONS = {} as const;
