export const secrets = {};

export const cleanup = {};

export const audit = {};
