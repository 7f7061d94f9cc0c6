import type { Command } from "commander";
import { SECOND, toSeconds } from "../../platform/duration.ts";
import { duration, integer, oneOf } from "../../platform/settings/kinds.ts";
import type { AuditRecord } from "../../server/auth/audit.ts";
import { ROLES, type Role } from "../../server/auth/principals.ts";
import type { AdminToken } from "../../server/auth/token-operations.ts";
import { type ConfirmOptions, confirm, YES_FLAG } from "../confirm.ts";
import { parsedAs } from "../options.ts";
import { fields, print, table } from "../output.ts";
import { callAdmin, listAll, type VendorOptions, vendorCommand, withAdmin } from "../vendor/admin.ts";

interface CreateOptions extends VendorOptions {
  name: string;
  role: Role;
  validFor?: number;
}

interface AuditOptions extends VendorOptions {
  actor?: string;
  action?: string;
  target?: string;
  limit: number;
}

export function define(admin: Command): void {
  const token = admin.command("token").description("make, list and revoke admin tokens");

  vendorCommand(token, "create", "make a token, which is shown only this once")
    .requiredOption("--name <name>", "who or what uses it, as the audit trail will say")
    .requiredOption("--role <role>", ROLES.join(", "), parsedAs(oneOf(ROLES)))
    .option(
      "--valid-for <duration>",
      "how long it lasts (default: until revoked)",
      parsedAs(duration(SECOND)),
    )
    .action(create);

  vendorCommand(token, "list", "list the tokens").action(list);

  vendorCommand(token, "revoke <id>", "end a token, and the console sessions made with it")
    .option(...YES_FLAG)
    .action(revoke);

  vendorCommand(admin, "audit", "read the audit trail, newest first")
    .option("--actor <name>", "only what this token's name, local, server or machine did")
    .option("--action <action>", "only this action, such as license.revoked")
    .option("--target <id>", "only what was done to this licence, machine or token")
    .option("--limit <count>", "the most records to show", parsedAs(integer(1, 1e6)), 100)
    .action(audit);
}

async function create(options: CreateOptions): Promise<void> {
  const { name, role, validFor } = options;
  const input = { name, role, expires_in_seconds: validFor && toSeconds(validFor) };
  const made = await callAdmin<AdminToken & { token: string }>(options, "POST", "/admin-tokens", input);
  const shown = fields({
    id: made.id,
    name: made.name,
    role,
    expires_at: made.expires_at,
    token: made.token,
  });
  print(options, made, `${shown}\n\nThe token is shown only now.`);
}

async function list(options: VendorOptions): Promise<void> {
  const { items } = await callAdmin<{ items: AdminToken[] }>(options, "GET", "/admin-tokens");
  const rows = items.map(({ id, name, role, status, expires_at }) => [id, name, role, status, expires_at]);
  print(options, items, table([["ID", "NAME", "ROLE", "STATUS", "EXPIRES"], ...rows]));
}

async function revoke(id: string, options: VendorOptions & ConfirmOptions): Promise<void> {
  await confirm(options, "Revoke this admin token for good?");
  const revoked = await callAdmin<AdminToken>(
    options,
    "POST",
    `/admin-tokens/${encodeURIComponent(id)}/revoke`,
  );
  print(options, revoked, `The token ${revoked.id} is revoked.`);
}

async function audit(options: AuditOptions): Promise<void> {
  const filters = { actor: options.actor, action: options.action, target: options.target };
  const records = await withAdmin(options, (admin) =>
    listAll<AuditRecord>(admin, "/audit", filters, options.limit),
  );
  const rows = records.map(({ at, actor, action, target, details }) => [at, actor, action, target, details]);
  print(options, records, table([["TIME", "ACTOR", "ACTION", "TARGET", "DETAILS"], ...rows]));
}
