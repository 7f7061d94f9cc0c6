export interface HttpRequest {
  method: "GET" | "POST" | "PUT" | "PATCH" | "DELETE";
  url: string;
  headers?: Record<string, string>;
  body?: string;
  /** The most bytes of reply that are read. Defaults to 1 MiB. */
  limit?: number;
  signal?: AbortSignal;
  /**
   * The caller trusts the reply by its signature, not by TLS. The certificate's dates are then not held
   * against this machine's clock, which may say 1970. Its issuer and name still count.
   */
  signedReply?: boolean;
}

export interface HttpResponse {
  status: number;
  /** By lower-case name. */
  headers: Record<string, string | string[] | undefined>;
  body: string;
}

/**
 * Sends one request and follows no redirect. Any status is a response. No response is
 * `SERVER_UNREACHABLE`, `TLS_UNTRUSTED` or `PROXY_FAILED`, and one over the limit is `BAD_REPLY`.
 */
export type Transport = (request: HttpRequest) => Promise<HttpResponse>;

/** A route of the server at `base`, which may have a path of its own behind a reverse proxy. */
export function urlOf(base: string, path: string): string {
  return (base.endsWith("/") ? base.slice(0, -1) : base) + path;
}

/** A name, or an address without its brackets. */
export function hostOf(url: URL): string {
  return url.hostname.replace(/^\[|\]$/g, "");
}

export function portOf(url: URL): number {
  return Number(url.port) || (url.protocol === "https:" ? 443 : 80);
}
