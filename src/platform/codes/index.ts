import { CONSOLE } from "./console.ts";
import { DATABASE } from "./database.ts";
import { FILES } from "./files.ts";
import { GENERAL } from "./general.ts";
import { HOST } from "./host.ts";
import { KEYSTORE } from "./keystore.ts";
import { LICENSING } from "./licensing.ts";
import { OPERATIONS } from "./operations.ts";
import { SECRETS } from "./secrets.ts";
import { SERVER } from "./server.ts";
import { VENDOR } from "./vendor.ts";

/** Every error code, with its meaning. A released code is never renamed. */
export const ERROR_CODES = {
  ...GENERAL,
  ...KEYSTORE,
  ...LICENSING,
  ...SECRETS,
  ...FILES,
  ...DATABASE,
  ...SERVER,
  ...OPERATIONS,
  ...VENDOR,
  ...CONSOLE,
  ...HOST,
} as const;

export type ErrorCode = keyof typeof ERROR_CODES;
