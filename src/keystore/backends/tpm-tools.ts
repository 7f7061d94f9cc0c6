/** Runs TPM commands through tpm2-tools. */
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { systemDisk } from "../../platform/disk.ts";
import { hasCode, LeaseholdError, messageOf, toLeaseholdError } from "../../platform/errors.ts";
import { sha256 } from "../../platform/hash.ts";
import { withLock } from "../../platform/lock.ts";
import type { KeystoreContext } from "../context.ts";
import { RESTORE_REMEDY } from "../namespace-file.ts";
import { withKeystoreTimeout } from "../timeout.ts";
import { runProgram } from "./program.ts";

export interface Tpm {
  /** Runs `tpm2_<command>` and returns its standard output. The command is split at spaces. */
  run(command: string, input?: Uint8Array): Promise<Buffer>;
  /**
   * Returns a path in the commands' working directory. Only public data, or data that the TPM has encrypted,
   * is written there.
   */
  pathOf(file: string): string;
}

// Response codes of the TPM 2.0 library specification, part 2, without the number of the handle or parameter.
const AUTH_FAIL = 0x8e;
const POLICY_FAIL = 0x9d;
const INTEGRITY = 0x9f;
const BAD_AUTH = 0xa2;

function explain(tcti: string, stderr: string): LeaseholdError {
  const [, hex = "0", text] = /\w+\(0x([\dA-F]+)\) - (.+)/i.exec(stderr) ?? [];
  const code = Number.parseInt(hex, 16) & 0xbf;
  if (code === POLICY_FAIL) {
    return new LeaseholdError("KEYSTORE_LOCKED", "The tpm keystore is bound to PCRs that have changed.", {
      remedy:
        "Boot as before, and run `leasehold keystore migrate --to tpm` without keystore.tpm_pcrs ahead of an update. Or run `leasehold keystore recovery restore`.",
    });
  }
  if (code === BAD_AUTH || code === AUTH_FAIL) {
    return new LeaseholdError(
      "KEYSTORE_LOCKED",
      "The tpm keystore needs the TPM's owner password to be empty.",
      {
        remedy: "Remove it with tpm2_changeauth, which keeps the keys. Do not clear the TPM.",
      },
    );
  }
  if (code === INTEGRITY) {
    return new LeaseholdError("KEYSTORE_CORRUPT", "The tpm keystore holds a sealed key that is damaged.", {
      remedy: RESTORE_REMEDY,
    });
  }
  const cause = text ?? /^ERROR: (.+)/m.exec(stderr)?.[1] ?? stderr.trim().split("\n")[0];
  return new LeaseholdError("KEYSTORE_UNREACHABLE", `The tpm keystore at ${tcti} failed (${cause}).`, {
    remedy: "Check that the TPM is enabled, that this user may open it (group tss), and keystore.tpm_tcti.",
  });
}

function notStarted(cause: unknown): never {
  const problem = hasCode(cause, "ENOENT") ? "they are not installed" : messageOf(cause);
  throw new LeaseholdError("KEYSTORE_UNREACHABLE", `The tpm keystore could not run tpm2-tools: ${problem}.`, {
    remedy: "Install tpm2-tools, and put them on the PATH.",
    cause,
  });
}

/** Prefers a directory in memory, so that keys can still be unsealed when the disk is full. */
function scratchDirectory(): Promise<string> {
  return mkdtemp("/dev/shm/leasehold-tpm-").catch(() => mkdtemp(join(tmpdir(), "leasehold-tpm-")));
}

export async function withTpm<T>(context: KeystoreContext, work: (tpm: Tpm) => Promise<T>): Promise<T> {
  const { settings } = context;
  const tcti = settings.tpm_tcti ?? (process.env.TPM2TOOLS_TCTI || "device:/dev/tpmrm0");
  // Without a resource manager, each command leaves its objects loaded, and the TPM has room for only three.
  // They must be flushed, which also removes other processes' objects, so a lock is needed.
  const managed = /tpmrm|tabrmd/.test(tcti);

  async function runSession(signal: AbortSignal): Promise<T> {
    const cwd = await scratchDirectory();
    const tool = async (command: string, input?: Uint8Array): Promise<Buffer> => {
      const [name, ...args] = command.split(" ");
      const options = { input, cwd, signal, env: { TPM2TOOLS_TCTI: tcti } };
      const { succeeded, stdout, stderr } = await runProgram(`tpm2_${name}`, args, options).catch(notStarted);
      if (!succeeded) throw explain(tcti, stderr);
      return stdout;
    };
    const run: Tpm["run"] = async (command, input) => {
      if (!managed) await tool("flushcontext --transient-object");
      return tool(command, input);
    };
    try {
      if (!managed) await tool("flushcontext --loaded-session");
      return await work({ run, pathOf: (file) => join(cwd, file) });
    } finally {
      if (!managed) await tool("flushcontext --transient-object").catch(() => undefined);
      await rm(cwd, { recursive: true, force: true });
    }
  }

  const lock = join(tmpdir(), `leasehold-tpm-${process.getuid?.()}-${sha256(tcti).slice(0, 8)}.lock`);
  try {
    return await withKeystoreTimeout(context, `The tpm keystore at ${tcti}`, (signal) =>
      managed ? runSession(signal) : withLock(systemDisk, lock, settings.timeout, () => runSession(signal)),
    );
  } catch (cause) {
    const { code, message, remedy } = toLeaseholdError(cause, "use the tpm keystore");
    throw code.startsWith("KEYSTORE_")
      ? cause
      : new LeaseholdError("KEYSTORE_UNREACHABLE", message, { remedy, cause });
  }
}
