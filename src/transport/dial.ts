/**
 * Opens a TCP connection to a host that may have several addresses, as RFC 8305 describes. Node's own
 * `autoSelectFamily` is not used, because it cancels each attempt when it starts the next. On a slow link it
 * therefore gives up the only address that works.
 */
import type { LookupAddress } from "node:dns";
import { isIP, Socket } from "node:net";
import { hasCode } from "../platform/errors.ts";
import { type Cancel, startTimer } from "../platform/timer.ts";

const ATTEMPT_DELAY = 250;
const MAX_ADDRESSES = 16;

export interface DialOptions {
  /** Aborting it closes the connection, whether or not it has been established. */
  signal: AbortSignal;
  /** An address to try after all the others. */
  avoid: string | undefined;
}

export async function dial(host: string, port: number, { signal, avoid }: DialOptions): Promise<Socket> {
  const addresses = isIP(host) ? [host] : alternateFamilies(await lookup(host)).slice(0, MAX_ADDRESSES);
  signal.throwIfAborted();
  const ordered = addresses.toSorted((a, b) => Number(a === avoid) - Number(b === avoid));
  return firstToConnect(ordered, port, signal);
}

function lookup(host: string): Promise<LookupAddress[]> {
  const dns = process.getBuiltinModule("node:dns");
  const hints = process.platform === "win32" ? 0 : dns.ADDRCONFIG;
  return new Promise((resolve, reject) => {
    dns.lookup(host, { all: true, hints }, (error, found) => (error ? reject(error) : resolve(found)));
  });
}

/** Alternates IPv4 and IPv6, starting with the family that the system prefers. */
function alternateFamilies(found: LookupAddress[]): string[] {
  const preferred = found.filter(({ family }) => family === found[0]?.family);
  const others = found.filter((each) => !preferred.includes(each));
  return found.flatMap((_, index) =>
    [preferred[index], others[index]].flatMap((each) => each?.address ?? []),
  );
}

/** Starts the next attempt after a short delay, or when one fails. Earlier attempts continue meanwhile. */
function firstToConnect(addresses: string[], port: number, signal: AbortSignal): Promise<Socket> {
  return new Promise((resolve, reject) => {
    const sockets: Socket[] = [];
    const errors: Error[] = [];
    let cancelNext: Cancel | undefined;
    const closeAllExcept = (kept?: Socket): void => {
      cancelNext?.();
      for (const socket of sockets) if (socket !== kept) socket.destroy();
    };
    const onError = (error: Error): void => {
      // A missing route is normal for one of the two families, so any other error says more.
      const isNoRoute = (each: Error): boolean =>
        hasCode(each, "ENETUNREACH", "EADDRNOTAVAIL", "EAFNOSUPPORT");
      if (errors.push(error) < addresses.length) attemptNext();
      else reject(errors.find((each) => !isNoRoute(each)) ?? error);
    };
    const attemptNext = (): void => {
      cancelNext?.();
      const address = addresses[sockets.length];
      if (address === undefined) return;
      const socket = new Socket().on("error", () => undefined).once("error", onError);
      sockets.push(socket);
      cancelNext = startTimer(ATTEMPT_DELAY, attemptNext);
      socket.connect(port, address, () => {
        closeAllExcept(socket.off("error", onError));
        resolve(socket.setNoDelay());
      });
    };
    signal.addEventListener("abort", () => {
      closeAllExcept();
      reject(signal.reason);
    });
    attemptNext();
  });
}
