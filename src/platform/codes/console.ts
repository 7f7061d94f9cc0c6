export const CONSOLE = {
  INVALID_SPREADSHEET: "A CSV file cannot be read, or some of its rows are wrong. Nothing was imported.",
  UNKNOWN_WEBHOOK: "There is no such webhook, or no such delivery.",
  TOO_MANY_WEBHOOKS: "The server has as many webhooks as it allows.",
  CROSS_SITE_REQUEST: "A request with a console session did not come from the console.",
} as const;
