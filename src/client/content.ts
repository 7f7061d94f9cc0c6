/** Content that opens only under a licence. */
import type { EncryptedFile } from "../lxenc/reader.ts";
import { hasCode, LeaseholdError } from "../platform/errors.ts";
import { CONTENT_KEY } from "../protocol/content.ts";
import { callAgent } from "./call.ts";
import type { AgentOptions } from "./target.ts";

const RETRY_MILLISECONDS = 100;
/** An agent that has just woken tries the server for a minute. A key is saved moments after its licence. */
const RETRY_TIMEOUTS = { connecting: 65_000, keyMissing: 2000 };

function retryTimeoutFor(error: unknown): number {
  if (hasCode(error, "CONTENT_KEY_MISSING")) return RETRY_TIMEOUTS.keyMissing;
  return error instanceof LeaseholdError && error.details?.reason === "connecting"
    ? RETRY_TIMEOUTS.connecting
    : 0;
}

/** Runs `open` with the package's key, which the agent gives only while the package is licensed. */
export async function withContentKey<T>(
  name: string,
  options: AgentOptions,
  open: (key: Buffer) => Promise<T>,
): Promise<T> {
  return open(await fetchKey(name, options)).catch((cause: unknown) => {
    if (!hasCode(cause, "WRONG_KEY")) throw cause;
    throw new LeaseholdError("WRONG_KEY", `The file was not sealed for ${name} by this vendor.`, {
      remedy: "Check the package's name. A file of your own opens with `leasehold files decrypt`.",
      cause,
    });
  });
}

async function fetchKey(name: string, options: AgentOptions): Promise<Buffer> {
  for (const started = performance.now(); ; ) {
    try {
      const { key } = await callAgent(options, CONTENT_KEY, { package: name });
      return Buffer.from(String(key), "base64url");
    } catch (error) {
      if (performance.now() - started >= retryTimeoutFor(error)) throw error;
      await new Promise((resolve) => setTimeout(resolve, RETRY_MILLISECONDS));
    }
  }
}

/**
 * Opens a file from `leasehold content seal`, given as a path or as bytes, to be read as a stream or by
 * range. It throws `NOT_LICENSED` unless the package is licensed now; a file that is open stays readable.
 */
export async function openContent(
  name: string,
  from: string | Uint8Array,
  options: AgentOptions,
): Promise<EncryptedFile> {
  // Loaded late: most programs import the client only to check their licence.
  const { openEncrypted } = await import("../lxenc/reader.ts");
  return withContentKey(name, options, (key) => openEncrypted(from, [key]));
}
