/** Opens sealed content, which can be decrypted only while its package is licensed. */
import type { EncryptedFile } from "../lxenc/reader.ts";
import { hasCode, LeaseholdError } from "../platform/errors.ts";
import { allVersions, CONTENT_KEY, decodePackageKeys } from "../protocol/content.ts";
import { callAgent } from "./call.ts";
import { badReply } from "./connection.ts";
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

/**
 * Runs `open` with the package's keys, which the agent gives only while the package is licensed. If none of them fits,
 * the agent asks the server for a newer one. `open` then runs again, unless its input can be read only `once`.
 */
export async function withContentKeys<T>(
  name: string,
  options: AgentOptions,
  open: (keys: Buffer[]) => Promise<T>,
  { once = false } = {},
): Promise<T> {
  const held = await fetchKeys(options, { package: name });
  try {
    return await open(held);
  } catch (cause) {
    if (!hasCode(cause, "WRONG_KEY")) throw cause;
    const newer = await fetchKeys(options, { package: name, refresh: true });
    if (newer.length <= held.length) throw wrongKey(name, cause);
    if (!once) return withContentKeys(name, options, open);
    throw new LeaseholdError("CONTENT_KEY_MISSING", `A newer content key of ${name} has only just arrived.`, {
      remedy: "Try again.",
    });
  }
}

function wrongKey(name: string, cause: unknown): LeaseholdError {
  const message = `The file was not sealed for ${name} by this vendor, or its key is newer than any that has reached this machine.`;
  return new LeaseholdError("WRONG_KEY", message, {
    remedy:
      "Check the package's name. A newer key comes with `leasehold agent sync`, or with the answer to `leasehold agent request`. A file of your own opens with `leasehold files decrypt`.",
    cause,
  });
}

async function fetchKeys(
  options: AgentOptions,
  args: { package: string; refresh?: true },
): Promise<Buffer[]> {
  for (const started = performance.now(); ; ) {
    try {
      const result = await callAgent(options, CONTENT_KEY, args);
      const keys = decodePackageKeys(result);
      if (!keys) throw badReply("it holds no content key");
      if (result.refreshing !== true || performance.now() - started >= RETRY_TIMEOUTS.connecting)
        return allVersions(keys);
    } catch (error) {
      if (performance.now() - started >= retryTimeoutFor(error)) throw error;
    }
    await new Promise((resolve) => setTimeout(resolve, RETRY_MILLISECONDS));
  }
}

/**
 * Opens a file made by `leasehold content seal`, for reading as a stream or by range. The package must be
 * licensed now. A file that is already open stays readable after the licence ends. While the agent reports
 * `connecting`, this waits for up to 65 seconds. If the file has a newer key than the machine, this waits for
 * up to 20 seconds while the agent fetches it.
 *
 * @param name The package that the file was sealed for.
 * @param from The path of the sealed file, or its bytes.
 * @param options The vendor file, and where to find the agent.
 * @returns The open file. The caller must close it.
 * @throws `NOT_LICENSED` if the package may not run. `details.reason` gives the cause.
 * @throws `CONTENT_KEY_MISSING` if the package is licensed, but its key has not reached this machine.
 * @throws `USAGE` if `name` is not a valid package name.
 * @throws `WRONG_KEY` if the file was sealed for another package or by another vendor, or under a newer key that
 * could not be fetched.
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
  return withContentKeys(name, options, (keys) => openEncrypted(from, keys));
}
