import { BlockList, isIP } from "node:net";
import { LeaseholdError } from "../platform/errors.ts";
import type { Settings } from "../platform/settings/index.ts";
import { hostOf, portOf } from "./transport.ts";

/** The proxy that a request to `url` goes through, if any. The variables are read as curl reads them. */
export function proxyFor(url: URL, settings: Settings["network"], env: NodeJS.ProcessEnv): URL | undefined {
  const variable = (name: string): string | undefined => env[name.toLowerCase()] || env[name];
  const name = url.protocol === "https:" ? "HTTPS_PROXY" : "HTTP_PROXY";
  const proxy = (settings.proxy ?? variable(name))?.trim();
  const exceptions = (settings.no_proxy ?? variable("NO_PROXY") ?? "").toLowerCase().split(/[\s,]+/);
  if (!proxy || exceptions.some((exception) => exception !== "" && covers(exception, url))) return undefined;
  const address = proxy.includes("://") ? proxy : `http://${proxy}`;
  // Refuses an unescaped / ? or # in the password. The URL parser would take the start of the credentials for
  // the host, and error messages would show it.
  if (/^https?:\/\/(?!.*[/\\?#].*@)/i.test(address) && URL.canParse(address)) return new URL(address);
  // The message leaves out the value, because it may contain a password.
  throw new LeaseholdError("PROXY_FAILED", `${name} is not an http:// or https:// URL.`, {
    remedy: "Write it as http://user:password@host:port, with special characters percent-encoded.",
  });
}

/** An exception is `*`, a domain with its subdomains, an address or a CIDR range, and may name a port. */
function covers(exception: string, url: URL): boolean {
  const host = hostOf(url);
  if (exception === "*" || exception === host) return true;
  const [, network = "", bits] = /^(.+)\/(\d{1,3})$/.exec(exception) ?? [];
  const family = isIP(network);
  if (family !== 0) {
    if (isIP(host) !== family || Number(bits) > (family === 4 ? 32 : 128)) return false;
    const range = new BlockList();
    range.addSubnet(network, Number(bits), family === 4 ? "ipv4" : "ipv6");
    return range.check(host, family === 4 ? "ipv4" : "ipv6");
  }
  const [, domain, port] = /^\*?\.?(.+?)(?::(\d+))?$/.exec(exception) ?? [];
  if (port !== undefined && port !== String(portOf(url))) return false;
  return url.hostname === domain || url.hostname.endsWith(`.${domain}`);
}
