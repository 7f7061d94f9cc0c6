import type { Command } from "commander";
import { SECOND, toSeconds } from "../../platform/duration.ts";
import { duration } from "../../platform/settings/kinds.ts";
import { printable } from "../../platform/text.ts";
import { type ConfirmOptions, confirm, YES_FLAG } from "../confirm.ts";
import { parsedAs } from "../options.ts";
import { fields, print } from "../output.ts";
import { callAdmin, type VendorOptions, vendorCommand } from "../vendor/admin.ts";

export function define(command: Command): void {
  vendorCommand(command, "token <id>", "mint a short-lived token for an account")
    .option("--valid-for <duration>", "how long it lasts, up to 1d (default: 1h)", parsedAs(duration(SECOND)))
    .action(async (account: string, options: VendorOptions & { validFor?: number }) => {
      const input = { account, expires_in_seconds: options.validFor && toSeconds(options.validFor) };
      const minted = await callAdmin(options, "POST /account-tokens", input);
      print(options, minted, minted.token);
    });

  vendorCommand(command, "show <id>", "show how much an account holds").action(
    async (account: string, options: VendorOptions) => {
      const usage = await callAdmin(options, "GET /accounts/:account", { account });
      print(options, usage, fields(usage));
    },
  );

  vendorCommand(command, "delete <id>", "erase an account's snapshots from the server")
    .option(...YES_FLAG)
    .action(async (account: string, options: VendorOptions & ConfirmOptions) => {
      await confirm(options, `Erase the snapshots of ${printable(account)}?`);
      const erased = await callAdmin(options, "DELETE /accounts/:account", { account });
      print(options, erased, `Snapshots erased: ${erased.snapshots}.`);
    });
}
