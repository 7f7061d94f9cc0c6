import { randomBytes } from "node:crypto";
import { signFileUrl } from "../../files/http/access.ts";
import { createFileHandler } from "../../files/http/handler.ts";
import { serve } from "../../files/http/server.ts";
import { openStore } from "../../files/store/store.ts";
import { LeaseholdError } from "../../platform/errors.ts";
import { stderrLog } from "../../platform/log.ts";
import { address, duration, type Kind } from "../../platform/settings/kinds.ts";
import { readTextFile } from "../../platform/text.ts";
import type { CommonOptions } from "../options.ts";
import { fields, print } from "../output.ts";
import { untilStopped } from "../signals.ts";
import { keyOptions, type StoreFlags } from "./flags.ts";

interface TokenFlags extends CommonOptions {
  tokenFile?: string;
}

function givenToken({ tokenFile }: TokenFlags): string | undefined {
  if (tokenFile !== undefined) return readTextFile(tokenFile, "token file", 4096).trim();
  return process.env.LEASEHOLD_FILES_TOKEN?.trim() || undefined;
}

function parseFlag<Value>(flag: string, kind: Kind<Value>, text: string): Value {
  const value = kind.parse(text, ".");
  if (value === undefined) throw new LeaseholdError("USAGE", `${flag} must be ${kind.expected}.`);
  return value;
}

export async function serveStore(flags: StoreFlags & TokenFlags & { listen: string }): Promise<void> {
  const where = parseFlag("--listen", address, flags.listen);
  const given = givenToken(flags);
  const token = given ?? randomBytes(32).toString("base64url");
  const log = stderrLog();
  const handler = createFileHandler(
    await openStore({ root: flags.root, create: false, ...keyOptions(flags) }),
    {
      token,
      onError: ({ code, message }, name) => log("error", message, { code, name }),
    },
  );
  const server = await serve(handler, where);
  const stopped = untilStopped();
  if (!server.loopback) log("warn", "Files and the token cross the network unencrypted. Put TLS in front.");
  const started = { url: server.url, token: given === undefined ? token : undefined };
  // With --json this is one line, so that the parent process can parse it while the server keeps running.
  process.stdout.write(`${flags.json ? JSON.stringify(started) : fields(started)}\n`);
  await stopped;
  await server.close();
}

export async function signUrl(
  name: string,
  flags: TokenFlags & { base: string; expires: string },
): Promise<void> {
  const expires = new Date(Date.now() + parseFlag("--expires", duration(1000), flags.expires));
  const token = givenToken(flags);
  if (token === undefined) {
    throw new LeaseholdError("USAGE", "A URL is signed with the server's token, and none was given.", {
      remedy: "Give --token-file, or set LEASEHOLD_FILES_TOKEN.",
    });
  }
  const url = signFileUrl(name, { token, base: flags.base, expires });
  print(flags, { url, expires_at: expires }, url);
}
