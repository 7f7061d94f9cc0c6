/** Runs a private software TPM. Nothing here depends on the test runner. */
import { existsSync, mkdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { isListening } from "../../src/platform/socket.ts";
import { Child, until } from "./child.ts";
import { hasPrograms } from "./requirements.ts";

export const hasSwtpm = () => hasPrograms("swtpm", "tpm2_unseal");

export class Swtpm {
  /** The variables that put a command's keys in this TPM. */
  readonly env: Record<string, string>;
  readonly #directory: string;
  readonly #socket: string;
  #child: Child | undefined;

  private constructor(directory: string) {
    this.#directory = directory;
    this.#socket = join(directory, "tpm");
    this.env = {
      LEASEHOLD_KEYSTORE_BACKEND: "tpm",
      LEASEHOLD_KEYSTORE_TIMEOUT: "60s",
      TPM2TOOLS_TCTI: `swtpm:path=${this.#socket}`,
    };
  }

  /** Starts a new TPM that keeps its state in `directory`. The caller must stop it. */
  static async start(directory: string): Promise<Swtpm> {
    mkdirSync(directory, { recursive: true });
    const tpm = new Swtpm(directory);
    await tpm.powerOn();
    return tpm;
  }

  async powerOn(): Promise<void> {
    const control = `${this.#socket}.ctrl`;
    for (const path of [this.#socket, control]) rmSync(path, { force: true });
    this.#child = new Child("swtpm", [
      ...["socket", "--tpm2", "--tpmstate", `dir=${this.#directory}`],
      ...["--server", `type=unixio,path=${this.#socket}`, "--ctrl", `type=unixio,path=${control}`],
      ...["--flags", "not-need-init,startup-clear"],
    ]);
    await until("swtpm to listen", () => existsSync(control) && isListening(this.#socket));
  }

  /** Cuts the power: the chip gets no orderly shutdown. */
  async stop(): Promise<void> {
    if (this.#child?.running) await this.#child.stop("SIGKILL");
  }

  /** Suspends the TPM, so that it accepts connections but does not answer. */
  freeze(): void {
    this.#child?.process.kill("SIGSTOP");
  }

  thaw(): void {
    this.#child?.process.kill("SIGCONT");
  }

  /** Clears the TPM, as a firmware reset does. */
  async clear(): Promise<void> {
    await this.tool("clear");
  }

  /** Runs `tpm2_<name>` on this chip, and returns what it printed. */
  async tool(name: string, ...args: string[]): Promise<string> {
    const run = await new Child(`tpm2_${name}`, args, { env: this.env, cwd: this.#directory }).finished;
    if (run.status !== 0) throw new Error(`tpm2_${name} failed:\n${run.stderr}`);
    return run.stdout;
  }
}
