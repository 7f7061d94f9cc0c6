import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { install, uninstall } from "../../src/host/service/install.ts";
import { describeService } from "../../src/host/service/service.ts";
import { systemd } from "../../src/host/service/systemd.ts";
import { resolveSettings } from "../../src/platform/settings/index.ts";
import { Child, leasehold, leaseholdJson } from "../support/child.ts";
import { hasPrograms } from "../support/requirements.ts";
import { temporaryDirectory } from "../support/temporary.ts";

const AWKWARD = `/srv/it's "100%" $HOME & <co>\\`;
const env = { LEASEHOLD_APP_NAME: "acme-till" };
const service = (...args: string[]) => leaseholdJson(["service", ...args], { env });
const run = (program: string, args: string[], input?: string) => new Child(program, args, { input }).finished;

describe.runIf(hasPrograms("systemd-analyze"))("a systemd unit", () => {
  test.each([
    ["agent", ["--socket-group", "adm", "--user", "daemon"]],
    ["agent", ["--data-dir", AWKWARD, "--user", "daemon"]],
    ["server", ["--listen", "0.0.0.0:443"]],
  ])("for the %s with %j passes systemd's own checks", async (role, flags) => {
    const { path } = await service("install", role, "--root", temporaryDirectory(), ...flags);
    const verified = await run("systemd-analyze", ["verify", "--man=no", path]);
    expect([verified.status, verified.stderr]).toEqual([0, ""]);
    // Exposure runs from 0 to 100, and a unit without hardening scores 96.
    const scored = await run("systemd-analyze", ["security", "--offline=yes", "--threshold=40", path]);
    expect(scored.status, scored.stdout).toBe(0);
  });

  test("passes the arguments to systemd unchanged", async () => {
    const { path } = await service("install", "--root", temporaryDirectory(), "--data-dir", "/srv/100%n a");
    const debug = { env: { SYSTEMD_LOG_LEVEL: "debug" } };
    const { stdout } = await new Child("systemd-analyze", ["verify", "--man=no", path], debug).finished;
    expect(stdout).toContain('agent start --data-dir "/srv/100%n a"');
    expect(stdout).toContain("ReadWritePaths: /srv/100%n a");
  });
});

test("a shared socket is placed where a group can reach it, in a directory that survives a restart", async () => {
  const { content } = await service("print", "--manager", "systemd", "--socket-group", "till");
  expect(content).toContain("Environment=LEASEHOLD_AGENT_SOCKET=/run/acme-till/agent.sock");
  expect(content).toContain("RuntimeDirectory=acme-till\nRuntimeDirectoryPreserve=yes");
});

test("a service's user is given the socket's group, of which it need not be a member", async () => {
  const print = (manager: string, more = {}) =>
    leaseholdJson(["service", "print", "--manager", manager, "--user", "till", "--socket-group", "shop"], {
      env: { ...env, ...more },
    });
  expect((await print("systemd")).content).toContain("User=till\nSupplementaryGroups=shop\n");
  expect((await print("rc.d")).content).toContain("/var/run/acme-till -prune -user till -exec chgrp -h shop");
  await expect(print("launchd")).rejects.toThrow("till could not make a socket in /var/run/acme-till");
  const elsewhere = await print("launchd", { LEASEHOLD_AGENT_SOCKET: "/Library/acme/agent.sock" });
  expect(elsewhere.content).toContain("<key>GroupName</key><string>shop</string>");
});

test.each([
  [{ user: "no-such-user" }, "There is no user no-such-user"],
  [{ settings: resolveSettings({ agent: { socket_group: "no-such-group" } }) }, "names no group"],
])("a service that could never start is not installed: %#", async (fault, cause) => {
  const root = temporaryDirectory();
  mkdirSync(join(root, "run/systemd/system"), { recursive: true });
  const usual = { appName: "acme", dataDir: "/data", settings: resolveSettings(), program: ["x"] };
  const agent = describeService({ role: "agent", sandbox: true, ...usual, ...fault }, systemd);
  await expect(install(systemd, agent, { root, run: () => undefined })).rejects.toThrow(cause);
  expect(readdirSync(root)).toEqual(["run"]);
});

test("the rc.d script passes the arguments to the shell unchanged", async () => {
  const { content, path } = await service("print", "--manager", "rc.d", "--data-dir", AWKWARD);
  const stubs = "load_rc_config() { :; }; run_rc_command() { $start_cmd; }";
  const script = content.replace(". /etc/rc.subr", stubs).replace("\t/usr/sbin/daemon", "printf '%s\\n'");
  const words = (await run("sh", ["-s"], script)).stdout.trimEnd().split("\n");
  expect(words.slice(-4)).toEqual(["agent", "start", "--data-dir", AWKWARD]);
  expect(path).toBe("/usr/local/etc/rc.d/acme_till");
});

test.runIf(hasPrograms("python3"))(
  "the launchd file is a property list with the arguments unchanged",
  async () => {
    const { content } = await service("print", "--manager", "launchd", "--data-dir", AWKWARD);
    const parse = "import json, plistlib, sys; print(json.dumps(plistlib.loads(sys.stdin.buffer.read())))";
    const { json } = await run("python3", ["-c", parse], content);
    expect(json).toMatchObject({ Label: "acme-till", KeepAlive: true });
    expect(json.ProgramArguments.at(-1)).toBe(AWKWARD);
  },
);

test("Windows gets instructions instead of an installation", async () => {
  expect((await service("print", "--manager", "windows")).content).toContain("Register-ScheduledTask");
  const root = temporaryDirectory();
  await expect(service("install", "--manager", "windows", "--root", root)).rejects.toThrow(/service print/);
  expect(readdirSync(root)).toEqual([]);
});

test("uninstalling keeps the data, and neither command touches someone else's file", async () => {
  const root = temporaryDirectory();
  const where = ["--manager", "systemd", "--root", root];
  await service("install", ...where);
  const { path } = await service("install", ...where);
  const wanted = join(root, "etc/systemd/system/multi-user.target.wants");
  expect(readlinkSync(join(wanted, "acme-till.service"))).toBe("/etc/systemd/system/acme-till.service");
  expect((await service("uninstall", ...where)).removed).toBe(true);
  expect([existsSync(path), readdirSync(wanted)]).toEqual([false, []]);
  expect(statSync(join(root, "var/lib/acme-till")).mode & 0o777).toBe(0o700);
  expect((await service("uninstall", ...where)).removed).toBe(false);

  writeFileSync(path, "[Service]");
  for (const verb of ["install", "uninstall"])
    await expect(service(verb, ...where)).rejects.toThrow(/FILE_EXISTS/);
  expect(readFileSync(path, "utf8")).toBe("[Service]");
});

test("a service that a package installed under the same name is not overridden", async () => {
  const root = temporaryDirectory();
  mkdirSync(join(root, "usr/lib/systemd/system"), { recursive: true });
  writeFileSync(join(root, "usr/lib/systemd/system/acme-till.service"), "[Service]");
  await expect(service("install", "--manager", "systemd", "--root", root)).rejects.toThrow(/FILE_EXISTS/);
  expect(readdirSync(root)).toEqual(["usr"]);
});

test("the service inherits the TPM variables of the shell that installs it", async () => {
  const tpm = { TPM2TOOLS_TCTI: "swtpm:path=/srv/tpm", LEASEHOLD_KEYSTORE_TPM_PCRS: "0,7" };
  const { content } = await leaseholdJson(["service", "print", "--manager", "systemd"], { env: tpm });
  for (const [name, value] of Object.entries(tpm)) expect(content).toContain(`Environment=${name}=${value}`);
});

test("the Dockerfile links to the command that package.json names", () => {
  const read = (path: string) => readFileSync(join(import.meta.dirname, "../..", path), "utf8");
  const { bin } = JSON.parse(read("package.json"));
  expect(read("deploy/Dockerfile")).toContain(`ln -s /opt/leasehold/${bin.leasehold} `);
});

test("install and uninstall run the service manager's commands, and write nothing if it is absent", async () => {
  const commands: string[] = [];
  const target = {
    root: temporaryDirectory(),
    run: (command: string[]) => void commands.push(command.join(" ")),
  };
  const options = {
    appName: "acme",
    dataDir: "/data",
    settings: resolveSettings(),
    program: ["x"],
    sandbox: true,
  };
  const agent = describeService({ role: "agent", user: "root", ...options }, systemd);
  await expect(install(systemd, agent, target)).rejects.toMatchObject({ code: "SERVICE_FAILED" });
  expect(readdirSync(target.root)).toEqual([]);
  mkdirSync(join(target.root, "run/systemd/system"), { recursive: true });
  await install(systemd, agent, target);
  await uninstall(systemd, "acme", target);
  expect(commands).toEqual([
    "systemctl daemon-reload",
    "systemctl restart acme.service",
    "systemctl disable --now acme.service",
  ]);
});

test.each([
  ["--data-dir", "/srv/a\nUser=nobody"],
  ["--user", "a b"],
  ["--listen", "nowhere"],
])("%s %j is wrong usage", async (...flag) => {
  expect((await leasehold(["service", "print", ...flag])).status).toBe(64);
});
