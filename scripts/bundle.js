import { build } from "esbuild";

/**
 * Importing one of Node's modules as ESM evaluates every getter on it, which loads much that nobody asked
 * for. This takes the module as CommonJS would.
 */
export const plainBuiltins = {
  name: "plain-builtins",
  setup(bundler) {
    bundler.onResolve({ filter: /^node:/ }, ({ path }) => ({ path, namespace: "builtin" }));
    bundler.onLoad({ filter: /./, namespace: "builtin" }, ({ path }) => ({
      contents: `module.exports = process.getBuiltinModule(${JSON.stringify(path)});`,
    }));
  },
};

export function bundle(options) {
  return build({ bundle: true, platform: "node", target: "node20", logLevel: "warning", ...options });
}

/** An entry point that exists only in the bundle, as if it were a file in dist/cli/. */
export function commandEntry(contents) {
  return { contents, resolveDir: "dist/cli", sourcefile: "entry.js" };
}
