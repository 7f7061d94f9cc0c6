/** Opens sealed content, which can be decrypted only while its package is licensed. */
import type { EncryptedFile } from "../lxenc/reader.ts";
import { hasCode, LeaseholdError } from "../platform/errors.ts";
import { CONTENT_KEY } from "../protocol/content.ts";
import { callAgent } from "./call.ts";
import type { AgentOptions } from "./target.ts";

const RETRY_MILLISECONDS = 100;
/**
 * How long to retry, in milliseconds. An agent that has just started or woken tries the server for one minute.
 * The agent saves a content key shortly after it saves the licence.
 */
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
 * Opens a file made by `leasehold content seal`, for reading as a stream or by range. The package must be
 * licensed now. A file that is already open stays readable after the licence ends. While the agent reports
 * `connecting`, this waits for up to 65 seconds.
 *
 * @param name The package that the file was sealed for.
 * @param from The path of the sealed file, or its bytes.
 * @param options The vendor file, and where to find the agent.
 * @returns The open file. The caller must close it.
 * @throws `NOT_LICENSED` if the package may not run. `details.reason` gives the cause.
 * @throws `CONTENT_KEY_MISSING` if the package is licensed, but its key has not reached this machine.
 * @throws `USAGE` if `name` is not a valid package name.
 * @throws `WRONG_KEY` if the file was sealed for another package or by another vendor.
 * @throws `NOT_ENCRYPTED`, `FILE_DAMAGED` or `FILE_FORMAT_UNKNOWN` if the file cannot be decrypted.
 * @throws `FILE_NOT_FOUND`, `NOT_A_FILE` or `PERMISSION_DENIED` if the file cannot be read.
 * @throws `AGENT_UNREACHABLE` or `BAD_REPLY` if no agent answers, or its reply cannot be trusted.
 * @throws The configuration errors listed at {@link AgentOptions}.
 * @example
 * const content = await openContent("maps", "europe.sealed", { vendor: "vendor.json" });
 * const firstKilobyte = await content.read({ start: 0, end: 1023 });
 * await content.close();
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
