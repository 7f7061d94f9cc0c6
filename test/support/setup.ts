import fc from "fast-check";
import { afterAll, vi } from "vitest";

// Property tests are repeatable: set TEST_SEED to try other inputs.
fc.configureGlobal({ seed: Number(process.env.TEST_SEED ?? 1), numRuns: 100 });

// A test sees none of the developer's settings, proxies or keyring.
for (const name of Object.keys(process.env)) {
  if (/^(LEASEHOLD_|LX_ANNOTATE_|(https?|no|all)_proxy$|DBUS_SESSION_BUS_ADDRESS$)/i.test(name)) {
    delete process.env[name];
  }
}
// Extra certificates would triple the time that each child process takes to start.
delete process.env.NODE_EXTRA_CA_CERTS;
process.env.LEASEHOLD_KEYSTORE_BACKEND = "file";

// The quick suite runs many test files in one process, so each file must leave it as it was.
afterAll(() => {
  vi.restoreAllMocks().unstubAllEnvs().unstubAllGlobals().useRealTimers();
});
