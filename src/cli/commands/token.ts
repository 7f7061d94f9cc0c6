import { type Command, InvalidArgumentError } from "commander";
import { validate } from "../../client/session.ts";
import { SECOND } from "../../platform/duration.ts";
import { hasCode, type LeaseholdError } from "../../platform/errors.ts";
import { duration } from "../../platform/settings/kinds.ts";
import { decodeText, printable } from "../../platform/text.ts";
import { MAX_TOKEN_LENGTH } from "../../protocol/token.ts";
import { agentOptionsOf, SOCKET_FLAG, type SocketOptions } from "../agent-options.ts";
import { VENDOR_FLAG } from "../device.ts";
import { EXIT } from "../failure.ts";
import { parsedAs, subcommand } from "../options.ts";
import { fields, print } from "../output.ts";
import { callAdmin, type VendorOptions, vendorCommand } from "../vendor/admin.ts";

type Claims = Record<string, string>;

interface IssueOptions extends VendorOptions {
  machine: string;
  package: string;
  claim?: Claims;
  ttl?: number;
}

interface ValidateOptions extends SocketOptions {
  package?: string;
}

export function define(command: Command): void {
  vendorCommand(command, "issue", "mint a token for one machine, and print it")
    .requiredOption("--machine <id>", "the machine that may use it")
    .requiredOption("--package <name>", "the package that it is for")
    .option("--claim <key=value>", "text that the program will see; may be repeated", addClaim)
    .option(
      "--ttl <duration>",
      "its lifetime (default: 24h, or less if it must be)",
      parsedAs(duration(SECOND)),
    )
    .action(issue);

  subcommand(command, "validate <token>", "check a token offline (- reads it from standard input)")
    .option("--package <name>", "refuse a token for any other package")
    .option(...SOCKET_FLAG)
    .option(...VENDOR_FLAG)
    .action(validateToken);
}

function addClaim(text: string, claims: Claims = {}): Claims {
  const [, key, value = ""] = /^([^=]+)=(.*)$/s.exec(text) ?? [];
  if (key === undefined) throw new InvalidArgumentError("It must be KEY=VALUE.");
  if (Object.hasOwn(claims, key)) throw new InvalidArgumentError("That key was given already.");
  return { ...claims, [key]: value };
}

async function issue(options: IssueOptions): Promise<void> {
  const minted = await callAdmin(options, "POST /machines/:id/tokens", {
    id: options.machine,
    package: options.package,
    claims: options.claim,
    ttl_seconds: options.ttl && Math.round(options.ttl / SECOND),
  });
  print(options, minted, minted.token);
}

async function validateToken(argument: string, options: ValidateOptions): Promise<void> {
  const token = argument === "-" ? await readStandardInput() : argument;
  const result = await agentOptionsOf(options)
    .then((agent) => validate(token, { ...agent, package: options.package }))
    .catch(refusalFor);
  if (result.valid) {
    const { valid: _, reason: __, ...grant } = result;
    print(options, result, `The token is valid.\n${fields(grant)}`);
    return;
  }
  print(options, result, "");
  process.stderr.write(`leasehold: ${printable(result.message)} [${result.reason}]\n`);
  process.exitCode = EXIT.notLicensed;
}

/** As in `check`, the token is refused when the agent cannot be reached or its reply cannot be trusted. */
function refusalFor(error: LeaseholdError): { valid: false; reason: string; message: string } {
  if (!hasCode(error, "AGENT_UNREACHABLE", "BAD_REPLY")) throw error;
  return { valid: false, reason: error.code.toLowerCase(), message: error.message };
}

async function readStandardInput(): Promise<string> {
  let bytes = Buffer.alloc(0);
  for await (const chunk of process.stdin) {
    bytes = Buffer.concat([bytes, chunk]);
    // Stop reading once the input is too long to be a token, even in UTF-16.
    if (bytes.length > 4 * MAX_TOKEN_LENGTH) break;
  }
  return decodeText(bytes);
}
