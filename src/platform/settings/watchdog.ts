export const watchdog = {};
