import { LeaseholdError, toLeaseholdError } from "../platform/errors.ts";
import { withTimeout } from "../platform/timer.ts";
import type { KeystoreContext } from "./context.ts";

/** Rejects, and aborts `work`, after `keystore.timeout`. `who` is the subject of the error message. */
export function withKeystoreTimeout<T>(
  { settings }: KeystoreContext,
  who: string,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const timeoutError = (): Error =>
    new LeaseholdError("KEYSTORE_UNREACHABLE", `${who} did not answer in ${settings.timeout / 1000}s.`, {
      remedy: "Unlock or restart it. If it is only slow, raise keystore.timeout.",
    });
  return withTimeout(settings.timeout, timeoutError, work);
}

/** Reads a file with the keystore's timeout. Returns undefined only if the file certainly does not exist. */
export function readWithTimeout(context: KeystoreContext, path: string): Promise<Buffer | undefined> {
  return withKeystoreTimeout(context, `The disk that holds ${path}`, () =>
    context.disk.read(path).catch((cause: unknown) => {
      const { message, remedy } = toLeaseholdError(cause, `read the keystore file ${path}`);
      throw new LeaseholdError("KEYSTORE_UNREACHABLE", message, { remedy, cause });
    }),
  );
}
