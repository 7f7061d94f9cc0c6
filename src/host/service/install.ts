import { spawnSync } from "node:child_process";
import { chmodSync, existsSync, mkdirSync, rmSync, statSync, symlinkSync } from "node:fs";
import { dirname, join } from "node:path";
import { groupId } from "../../agent/check/bind.ts";
import { systemDisk } from "../../platform/disk.ts";
import { removeFile, replaceFile } from "../../platform/durable.ts";
import { LeaseholdError } from "../../platform/errors.ts";
import { probeCommand } from "../../platform/host-id.ts";
import { assertOwnDirectory } from "../../platform/owner.ts";
import { type Installer, MARK, type Manager, ownerOf, type Service } from "./service.ts";

/** Where files go. Without `run`, as when an image is being built, no service is started or stopped. */
export interface Target {
  root: string;
  run?: ((command: string[]) => void) | undefined;
}

export function runCommand([program = "", ...args]: string[]): void {
  const { status, stderr, error } = spawnSync(program, args, { encoding: "utf8", timeout: 120_000 });
  if (status === 0) return;
  throw new LeaseholdError(
    "SERVICE_FAILED",
    `${program} ${args.join(" ")} failed: ${error?.message ?? stderr.trim()}`,
    {
      remedy: "Run as root. If the service itself does not start, its log and `leasehold doctor` say why.",
    },
  );
}

function installerOf({ installer }: Manager, { root, run }: Target): Installer {
  if (installer && (!run || existsSync(join(root, installer.markerPath)))) return installer;
  throw new LeaseholdError(
    "SERVICE_FAILED",
    "This machine does not run a service manager that can be installed into.",
    {
      remedy: "`leasehold service print` shows what to set up by hand. To build an image, give --root.",
    },
  );
}

/**
 * Whether Leasehold's service file exists at `path`. Throws if someone else wrote the file, so that it is never
 * changed.
 */
async function isInstalled(path: string): Promise<boolean> {
  const text = await systemDisk.read(path);
  if (!text || text.includes(MARK)) return text !== undefined;
  // Do not suggest changing app.name, because the agent's keys may be bound to it.
  throw new LeaseholdError("FILE_EXISTS", `${path} was not written by Leasehold, and is left alone.`, {
    remedy: "Move it away, or install what `leasehold service print` shows under another name.",
  });
}

/** Returns the path of the file that an earlier release installed under another name, if there is one. */
async function findFormer(installer: Installer, name: string, { root }: Target): Promise<string | undefined> {
  const path = installer.formerPath && join(root, installer.formerPath(name));
  return path && (await systemDisk.read(path))?.includes(MARK) ? path : undefined;
}

/** Stops the service. Failures are ignored, because the commands fail if it is not running. */
function stop(installer: Installer, name: string, { run }: Target): void {
  for (const command of installer.stop(name)) {
    try {
      run?.(command);
    } catch {}
  }
}

/** Makes a directory for the service's user. One that exists keeps its owner and mode. */
function provide(directory: string, mode: number, { user }: Service, { root, run }: Target): void {
  const path = join(root, directory);
  if (existsSync(path)) return;
  mkdirSync(dirname(path), { recursive: true });
  mkdirSync(path, { mode });
  // The umask may have removed the bits that let the socket's group enter.
  chmodSync(path, mode);
  if (user) run?.(["chown", user, path]);
}

/** Refuses a service that would fail at every start, before anything is written. */
function assertCanStart({ user, socketGroup }: Service, dataDir: string): void {
  if (socketGroup) groupId(socketGroup);
  if (!user) assertOwnDirectory(dataDir);
  else if (!/^\d+$/.test(user) && probeCommand(/(\d+)/, "id", "-u", user) === "") {
    throw new LeaseholdError("USAGE", `There is no user ${user}.`, { remedy: "Create the user first." });
  } else if (existsSync(dataDir) && ![ownerOf(dataDir), String(statSync(dataDir).uid)].includes(user)) {
    throw new LeaseholdError("PERMISSION_DENIED", `${dataDir} does not belong to ${user}.`, {
      remedy: "Give it to that user with chown -R, or leave out --user.",
    });
  }
}

/** Returns the file's path. Installing again replaces it, and restarts the service. */
export async function install(manager: Manager, service: Service, target: Target): Promise<string> {
  const { root, run } = target;
  const { name, dataDir, socketDirectory } = service;
  const installer = installerOf(manager, target);
  const path = join(root, installer.path(name));
  const text = `${manager.render(service)}
`;
  if (run) assertCanStart(service, join(root, dataDir));
  // A packaged service with the same name may be overridden only if Leasehold wrote it. Otherwise this throws.
  for (const other of installer.packaged?.(name) ?? []) await isInstalled(join(root, other));
  const replacing = await isInstalled(path);
  const former = await findFormer(installer, name, target);
  provide(dataDir, 0o700, service, target);
  if (socketDirectory && !/^(\/var)?\/run\b/.test(socketDirectory))
    provide(socketDirectory, 0o755, service, target);
  mkdirSync(dirname(path), { recursive: true });
  await replaceFile(systemDisk, path, text);
  chmodSync(path, installer.mode);
  if (replacing || former) stop(installer, name, target);
  if (former) await removeFile(systemDisk, former);
  if (installer.bootLink) {
    const link = join(root, installer.bootLink(name));
    mkdirSync(dirname(link), { recursive: true });
    rmSync(link, { force: true });
    symlinkSync(installer.path(name), link);
  }
  for (const command of installer.start(name)) run?.(command);
  return path;
}

/** Returns the path of the file that it removed, if there was one. The data directory, and so the seat, stays. */
export async function uninstall(manager: Manager, name: string, target: Target): Promise<string | undefined> {
  const installer = installerOf(manager, target);
  const path = join(target.root, installer.path(name));
  const current = (await isInstalled(path)) ? path : undefined;
  const files = [current, await findFormer(installer, name, target)].filter((file) => file !== undefined);
  if (files.length === 0) return undefined;
  stop(installer, name, target);
  if (installer.bootLink) rmSync(join(target.root, installer.bootLink(name)), { force: true });
  for (const file of files) await removeFile(systemDisk, file);
  return files[0];
}
