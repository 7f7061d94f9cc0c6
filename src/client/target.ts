import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import { readAgentNotice } from "../platform/agent-notice.ts";
import { SECOND } from "../platform/duration.ts";
import { LeaseholdError } from "../platform/errors.ts";
import { readHostId } from "../platform/host-id.ts";
import { DEFAULT_APP_NAME, defaultDataDirectory, socketIn } from "../platform/paths.ts";
import { assertSocketPath } from "../platform/socket.ts";
import { isText } from "../protocol/shape.ts";
import { loadVendor, type Vendor, type VendorFile, vendorSource } from "../protocol/vendor.ts";

/** Where a system service keeps its data directory, and where it puts a socket that others can reach. */
const SYSTEM_BASES = ["/var/lib", "/var/db", "/Library/Application Support", "/run", "/var/run"];
const LONGEST_WAIT_SECONDS = 86_400;

export interface AgentOptions {
  /** The vendor file: its path, or its JSON. JSON that is built into the program is harder to swap. */
  vendor: string | URL | VendorFile;
  /** The check socket. By default `LEASEHOLD_AGENT_SOCKET`, then where the vendor's agent listens. */
  socket?: string | undefined;
  /** The agent's data directory, if it is not the default one. */
  dataDir?: string | undefined;
  /** By default `LEASEHOLD_AGENT_HOST_ID_FILE`, then the agent's choice, then the system's own. */
  hostIdFile?: string | undefined;
  /** How long the agent may take over one answer. Default 5. */
  timeoutSeconds?: number | undefined;
}

interface Endpoint {
  socket: string;
  hostId: string;
}

/** Which agent to ask, and whose word counts. */
export interface Target {
  vendor: Vendor;
  timeout: number;
  /** Looks afresh each time: the agent may have been started, or moved, since the last. */
  locate(): Endpoint;
}

export function targetOf(options: AgentOptions): Target {
  const vendor = loadVendor(vendorSource(options?.vendor));
  const timeout = milliseconds("timeoutSeconds", options.timeoutSeconds ?? 5, 0.001);
  const given = resolvePaths(options, vendor);
  return { vendor, timeout, locate: () => locate(given) };
}

export function milliseconds(option: string, seconds: number, least: number): number {
  if (Number.isFinite(seconds) && seconds >= least && seconds <= LONGEST_WAIT_SECONDS)
    return seconds * SECOND;
  throw new LeaseholdError("USAGE", `${option} must be a number from ${least} to ${LONGEST_WAIT_SECONDS}.`);
}

interface PathOptions extends Pick<AgentOptions, "socket" | "dataDir" | "hostIdFile"> {
  appName: string;
}

/** Settled once, so that a program which changes its directory or environment finds a restarted agent. */
function resolvePaths(options: AgentOptions, vendor: Vendor): PathOptions {
  const { env } = process;
  const absolute = (path: string | undefined): string | undefined => (path ? resolve(path) : undefined);
  return {
    appName: env.LEASEHOLD_APP_NAME || vendor.file.app_name || DEFAULT_APP_NAME,
    socket: absolute(options.socket ?? env.LEASEHOLD_AGENT_SOCKET),
    dataDir: absolute(options.dataDir),
    hostIdFile: absolute(options.hostIdFile ?? env.LEASEHOLD_AGENT_HOST_ID_FILE),
  };
}

function locate({ appName, socket: named, dataDir, hostIdFile }: PathOptions): Endpoint {
  const found = named !== undefined && !dataDir ? { socket: named } : findAgent(dataDir, appName);
  const socket = named ?? found.socket;
  assertSocketPath(socket);
  return { socket, hostId: readHostId(hostIdFile ?? found.hostIdFile) };
}

interface AgentPaths {
  socket: string;
  hostIdFile?: string | undefined;
}

/** The agent of a data directory; without one, the user's own agent, or else the system's. */
function findAgent(dataDir: string | undefined, appName: string): AgentPaths {
  const own = readAgentPaths(dataDir ?? defaultDataDirectory(appName));
  if (dataDir !== undefined || process.platform === "win32") return own;
  const system = SYSTEM_BASES.map((base) => readAgentPaths(join(base, appName)));
  return [own, ...system].find(({ socket }) => existsSync(socket)) ?? own;
}

/** An agent leaves the settings that a client must share with it in `agent.json`. */
function readAgentPaths(directory: string): AgentPaths {
  const { socket, host_id_file } = readAgentNotice(directory);
  return {
    socket: isText(socket) ? socket : socketIn(directory, "agent"),
    hostIdFile: isText(host_id_file) ? host_id_file : undefined,
  };
}
