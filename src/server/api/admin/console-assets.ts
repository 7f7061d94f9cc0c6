import { readFile } from "node:fs/promises";
import { createRequire } from "node:module";
import { pathToFileURL } from "node:url";
import { LeaseholdError } from "../../../platform/errors.ts";
import { sha256 } from "../../../platform/hash.ts";
import { header, type Route } from "../route.ts";

/** A bundled application does not hold the console's files, so it serves those of the installed package. */
function assetUrl(file: string): URL {
  // A CommonJS bundle has no `import.meta.url`.
  const self = import.meta.url || pathToFileURL(__filename).href;
  // This relative path resolves to the same directory from src/ and from dist/.
  if (/\/admin\/console-assets\.[jt]s$/.test(self)) return new URL(`../../../../dist/console/${file}`, self);
  try {
    const manifest = createRequire(self).resolve("leasehold/package.json");
    return new URL(`dist/console/${file}`, pathToFileURL(manifest));
  } catch {
    throw new LeaseholdError("NOT_FOUND", "This bundled server does not have the console's files.", {
      remedy: "Install the same version of leasehold in a node_modules beside or above the bundle.",
    });
  }
}

const CONTENT_SECURITY_POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  // With no policy allowed, the browser refuses every assignment of text to innerHTML and similar properties.
  "require-trusted-types-for 'script'",
  "trusted-types 'none'",
];

const HEADERS = {
  "content-security-policy": CONTENT_SECURITY_POLICY.join("; "),
  "x-content-type-options": "nosniff",
  "x-frame-options": "DENY",
  "referrer-policy": "same-origin",
  "cross-origin-opener-policy": "same-origin",
  "cross-origin-resource-policy": "same-origin",
  "cache-control": "no-cache",
};

function asset(path: string, file: string, type: string): Route {
  let loaded: { body: string; etag: string } | undefined;
  return {
    method: "GET",
    path,
    anonymous: true,
    async handle(_context, request) {
      if (!loaded) {
        const body = await readFile(assetUrl(file), "utf8");
        loaded = { body, etag: `"${sha256(body).slice(0, 32)}"` };
      }
      const headers = { ...HEADERS, "content-type": `${type}; charset=utf-8`, etag: loaded.etag };
      const unchanged = header(request, "if-none-match")?.includes(loaded.etag);
      return unchanged ? { status: 304, headers, body: "" } : { status: 200, headers, body: loaded.body };
    },
  };
}

export const ASSET_ROUTES = [
  asset("/", "index.html", "text/html"),
  asset("/console/console.js", "console.js", "text/javascript"),
  asset("/console/console.css", "console.css", "text/css"),
  asset("/console/icon.svg", "icon.svg", "image/svg+xml"),
];
