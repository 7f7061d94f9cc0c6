import { defineConfig } from "vitest/config";

const LONG_TESTS = "test/**/*.long.test.ts";

const shared = {
  setupFiles: ["test/support/setup.ts"],
  // Generous, because tests start real processes. No test passes or fails by how fast it ran.
  testTimeout: 90_000,
  hookTimeout: 90_000,
  expect: { poll: { timeout: 30_000, interval: 25 } },
};

export default defineConfig({
  test: {
    globalSetup: ["test/support/postgres-setup.ts"],
    maxWorkers: 2,
    reporters: ["dot"],
    projects: [
      {
        test: {
          ...shared,
          name: "quick",
          // Loading the server again for each file would take a quarter of the time.
          isolate: false,
          include: ["test/**/*.test.ts"],
          exclude: [LONG_TESTS],
        },
      },
      { test: { ...shared, name: "long", include: [LONG_TESTS] } },
    ],
  },
});
