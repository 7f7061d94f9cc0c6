/** Creates two weeks of sample data for a fictional vendor, through the server's real routes. */
import { DAY, HOUR } from "../../src/platform/duration.ts";
import { dateOf } from "../../src/protocol/dates.ts";
import type { Alert } from "../../src/protocol/drm.ts";
import type { Trust } from "../../src/protocol/envelope.ts";
import type { AdminClient } from "../../src/server/api/admin/client.ts";
import type { Transport } from "../../src/transport/transport.ts";
import type { FakeClock } from "../support/fake-clock.ts";
import { seededRandom } from "../support/random.ts";
import { WireMachine } from "../support/wire-machine.ts";

export const SAMPLE_DAYS = 14;

interface Server {
  admin: AdminClient;
  transport: Transport;
  clock: FakeClock;
  vendor: Trust;
}

const NAMES = [
  "Example",
  "Sample",
  "Placeholder",
  "Imaginary",
  "Fictional",
  "Make-Believe",
  "Pretend",
  "Notional",
  "Demo",
];
const TRADES = ["Clinics", "Bakeries", "Freight", "Dental Group", "Markets", "Labs", "Hotels", "Pharmacy"];
const ALERTS: Alert[] = [
  { severity: "warning", name: "secret_expiring", message: "The active secret expires in 40m." },
  { severity: "warning", name: "rotation_failing", message: "4 rotations in a row have failed." },
  { severity: "warning", name: "audit_unwritable", message: "The disk is full." },
  { severity: "critical", name: "secret_absent", message: "No secret for 12m: every token is refused." },
];

/** Moves the clock on by `SAMPLE_DAYS`. */
export async function seedFleet(server: Server, customers: number): Promise<WireMachine[]> {
  const random = seededRandom(7);
  const machines: WireMachine[] = [];
  for (let index = 0; index < customers; index++)
    machines.push(...(await addCustomer(server, index, random)));
  for (let day = 1; day <= SAMPLE_DAYS; day++) {
    await server.clock.advance(day < SAMPLE_DAYS ? DAY : DAY - HOUR);
    await reportRekeys(server, day, customers, random);
    if (day !== 12) continue;
    for (const [index, machine] of machines.entries()) if (index % 151 !== 1) await machine.heartbeat();
  }
  await server.clock.advance(HOUR);
  for (const [index, machine] of machines.entries()) {
    if (index % 151 === 1 || index % 13 === 5) continue;
    if (index % 17 === 3)
      await server.admin("POST", "/air-gap/answer", { request: machine.requestFile("heartbeat") });
    else await machine.heartbeat({ alerts: index % 41 === 2 ? ALERTS.slice(0, 1 + ((index + 1) % 4)) : [] });
  }
  return machines;
}

async function addCustomer(server: Server, index: number, random: () => number): Promise<WireMachine[]> {
  const seats = 3 + Math.floor(14 * random());
  const { license_key } = await server.admin<{ license_key: string }>("POST", "/licenses", {
    customer: `${NAMES[index % NAMES.length]} ${TRADES[index % TRADES.length]}`,
    packages: ["till", "reports", "stock"].slice(0, 1 + (index % 3)),
    max_machines: 5 * Math.ceil(seats / 5),
    expiry_date: dateOf(server.clock.now() + (10 + Math.floor(130 * random())) * DAY),
  });
  const machines = Array.from({ length: seats }, (_, seat) => {
    const label = `${["till", "desk", "kiosk"][index % 3]}-${String(seat + 1).padStart(2, "0")}`;
    return new WireMachine(server, license_key, {
      label,
      platform: "LINUX_AMD64",
      software_version: "4.2.0",
    });
  });
  for (const machine of machines) await machine.activate();
  return machines;
}

export async function reportRekeys(
  server: Server,
  day: number,
  devices: number,
  random: () => number,
): Promise<void> {
  const { token } = await server.admin<{ token: string }>("POST", "/account-tokens", { account: "sample" });
  for (let device = 0; device < devices; device++) {
    const deferred = random() < 0.07;
    const event = {
      sequence: day,
      event: "resume_local_rekey_deferred",
      reason: day % 3 ? "low_disk" : "db_busy",
    };
    const body = JSON.stringify({
      device: device.toString(16).padStart(32, "0"),
      platform: device % 3 ? "linux" : "win32",
      app_version: "4.2.0",
      storage_tier: "small",
      status: deferred ? "deferred" : "ok",
      events: deferred ? [event] : [],
    });
    const headers = { authorization: `Bearer ${token}` };
    const reply = await server.transport({
      method: "POST",
      url: "https://licensing.test/api/v1/telemetry",
      headers,
      body,
    });
    if (reply.status !== 200) throw new Error(`Telemetry was refused: ${reply.body}`);
  }
}
