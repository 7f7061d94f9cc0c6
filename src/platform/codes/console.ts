export const CONSOLE = {
  INVALID_SPREADSHEET: "A CSV file cannot be read, or some of its rows are wrong. Nothing was imported.",
  CROSS_SITE_REQUEST: "A request with a console session did not come from the console.",
} as const;
