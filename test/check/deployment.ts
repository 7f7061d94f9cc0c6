/** A real server, a licence and agents under it, as processes. Nothing here depends on the test runner. */
import { mkdtempSync, realpathSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { check } from "../../src/client/index.ts";
import { Child, type ChildOptions, COMMAND, freePort, leaseholdJson, until } from "../support/child.ts";

export class Deployment {
  readonly directory = realpathSync(mkdtempSync(join(tmpdir(), "lh-")));
  readonly dataDir = join(this.directory, "device");
  readonly vendor = join(this.directory, "vendor", "vendor.json");
  readonly licenseFile = join(this.directory, "acme.lic");
  readonly hostIdFile = join(this.directory, "host-id");
  readonly env = { LEASEHOLD_KEYSTORE_BACKEND: "file", LEASEHOLD_AGENT_HOST_ID_FILE: this.hostIdFile };
  server: Child | undefined;
  key = "";
  readonly #children: Child[] = [];

  /** Starts the server, and issues a licence with these flags. */
  async start(flags: string): Promise<this> {
    const listen = `127.0.0.1:${await freePort()}`;
    writeFileSync(this.hostIdFile, "0123456789abcdef0123\n");
    await this.asVendor("server", "init", "--url", `http://${listen}`);
    this.server = this.node([COMMAND, "server", "start", "--data-dir", "vendor", "--listen", listen]);
    await this.server.waitForOutput(/listening/);
    const issued = await this.asVendor(
      "license",
      "issue",
      "--customer",
      "Acme",
      ...flags.split(" "),
      "-o",
      this.licenseFile,
    );
    this.key = issued.license_key;
    return this;
  }

  asVendor(...args: string[]) {
    return leaseholdJson([...args, "--data-dir", "vendor"], { cwd: this.directory, env: this.env });
  }

  asCustomer(...args: string[]) {
    return leaseholdJson([...args, "--data-dir", this.dataDir], { env: this.env });
  }

  /** Resolves when the agent reports `name` as licensed. */
  async startAgent(
    name: string,
    { command = COMMAND, flags = [] as string[], env = {} } = {},
  ): Promise<Child> {
    const { dataDir, vendor, licenseFile } = this;
    const start = ["agent", "start", "--data-dir", dataDir, "--vendor", vendor, "--license", licenseFile];
    const agent = this.node([command, ...start, ...flags], { env });
    await agent.waitForOutput(/listening/);
    await until("the activation", async () => (await check({ vendor, dataDir, package: name })).licensed);
    return agent;
  }

  /** Changes the licence's status, and makes the agent send a heartbeat. */
  async order(verb: "suspend" | "resume" | "revoke"): Promise<void> {
    await this.asVendor("license", verb, this.key, ...(verb === "revoke" ? ["--yes"] : []));
    await this.node([COMMAND, "agent", "sync", "--data-dir", this.dataDir]).finished;
  }

  node(args: string[], options?: ChildOptions): Child {
    return this.spawn(process.execPath, args, options);
  }

  spawn(program: string, args: string[], { env, ...options }: ChildOptions = {}): Child {
    const child = new Child(program, args, { cwd: this.directory, env: { ...this.env, ...env }, ...options });
    this.#children.push(child);
    return child;
  }

  async close(): Promise<void> {
    await Promise.all(this.#children.filter((child) => child.running).map((child) => child.stop("SIGKILL")));
    rmSync(this.directory, { recursive: true, force: true, maxRetries: 5 });
  }
}
