import { sql } from "kysely";
import { z } from "zod";
import { DAY, SECOND } from "../../../platform/duration.ts";
import { LeaseholdError } from "../../../platform/errors.ts";
import { signEnvelope } from "../../../protocol/envelope.ts";
import { formatSignedFile } from "../../../protocol/mailed.ts";
import { statementOf } from "../../../protocol/statements.ts";
import { readOperation, writeOperation } from "../../auth/operation.ts";
import type { Context } from "../../runtime/context.ts";
import { newestFirst, PAGING, pageSchema, readPage } from "../../runtime/paging.ts";
import { searchFor } from "../../store/search.ts";
import type { SortOrder } from "../../store/store.ts";
import { flag, keyOrId, reason, searchText, seconds } from "../licenses/input.ts";
import { inactiveError, type License } from "../licenses/license.ts";
import { requireLicense } from "../licenses/queries.ts";
import { iso } from "../licenses/views.ts";
import { hasFreeSeat, noSeats } from "../seats/assign.ts";
import { diagnoseAll } from "./diagnosis.ts";
import { historyOf, recordHistory } from "./history.ts";
import { afterFile, holdingsOf, storedHoldings } from "./holdings.ts";
import { grantedTo, grantLease, holdsSeat, MACHINE_STATUSES, type Machine, withStatus } from "./machine.ts";
import { findMachine, lockMachine, saveMachine } from "./queries.ts";
import { deleteRefusal, lastRefusalOf } from "./refusals.ts";
import {
  describeMachine,
  fileForMachine,
  isoUntil,
  type MachineView,
  machineDetail,
  machineView,
} from "./views.ts";

const LAST_COPIED: SortOrder = { by: "copied_at", type: "number", id: "machines.id", direction: "desc" };

const id = z.string().trim().min(1).max(128);

async function unknownMachine(context: Context, machineId: string): Promise<LeaseholdError> {
  const refusal = await lastRefusalOf(context, machineId);
  const tried = refusal ? ` At ${iso(refusal.at)} it was refused: ${refusal.message}` : "";
  return new LeaseholdError("UNKNOWN_MACHINE", `The server has no machine with that id.${tried}`, {
    remedy: "`leasehold machine list --search TEXT` finds one by its label, or by the start of its id.",
  });
}

async function lockKnownMachine(
  context: Context,
  machineId: string,
): Promise<{ machine: Machine; license: License }> {
  const { machine, licenses } = await lockMachine(context, machineId);
  if (!machine || !licenses[0]) throw await unknownMachine(context, machineId);
  return { machine, license: licenses[0] };
}

async function describeAll(context: Context, machines: Machine[]): Promise<MachineView[]> {
  const diagnosed = await diagnoseAll(context, machines);
  return diagnosed.map(({ machine, license, diagnosis }) => describeMachine(machine, license, diagnosis));
}

async function describeOne(context: Context, machine: Machine | undefined, id: string): Promise<MachineView> {
  const [view] = await describeAll(context, machine ? [machine] : []);
  if (!view) throw await unknownMachine(context, id);
  return view;
}

export const listMachines = readOperation({
  summary: "List machines: newest first, or by match",
  scopes: ["licenses:read"],
  input: z.strictObject({
    ...PAGING,
    search: searchText.describe("The start of an id, or of any word of a label."),
    license_key: keyOrId.optional(),
    status: z.enum(MACHINE_STATUSES).optional(),
    copied: flag.describe("Only those that are flagged as copied."),
  }),
  output: pageSchema(machineView),
  async run(context, { search, license_key, status, copied, ...paging }) {
    let query = context.db.selectFrom("machines").selectAll("machines");
    if (license_key) query = query.where("license_id", "=", (await requireLicense(context, license_key)).id);
    // The expression hides the index on status, which SQLite would otherwise prefer to the far narrower one on the licence.
    const statusColumn = license_key || copied ? sql`machines.status || ''` : sql`machines.status`;
    if (status) query = query.where(statusColumn, "=", status);
    if (copied) query = query.where("copied_at", "is not", null);
    const found = search && searchFor("machine", search);
    if (found) query = query.innerJoin("search_terms", "search_terms.id", "machines.id").where(found.matches);
    const unsearched = copied ? LAST_COPIED : newestFirst("machines");
    const { items, next } = await readPage(query, found ? found.order : unsearched, paging);
    return { items: await describeAll(context, items), next };
  },
});

export const showMachine = readOperation({
  summary: "Show a machine, its history, and why it is locked out if it is",
  scopes: ["licenses:read"],
  input: z.strictObject({ id }),
  output: machineDetail,
  async run(context, { id }) {
    const machine = await findMachine(context, id);
    const view = await describeOne(context, machine, id);
    return { ...view, fingerprint: machine?.fingerprint ?? null, history: await historyOf(context, id) };
  },
});

export const extendMachine = writeOperation({
  summary: "Sign an emergency lease for a machine that cannot reach the server",
  scopes: ["machines:write"],
  needsClock: true,
  input: z.strictObject({ id, valid_for_seconds: seconds.default((7 * DAY) / SECOND) }),
  output: fileForMachine,
  async run(context, { id, valid_for_seconds }) {
    const { machine: before, license } = await lockKnownMachine(context, id);
    const now = context.clock.now();
    const obstacle = inactiveError(grantedTo(before, license), now);
    if (obstacle) throw obstacle;
    if (before.status === "RECLAIMED") {
      if (!(await hasFreeSeat(context, license))) throw noSeats(license);
    } else if (before.status !== "ACTIVE") {
      throw new LeaseholdError("CONFLICT", `The machine is ${before.status}, and has no lease to extend.`, {
        remedy: "Have it run `leasehold agent request`, and answer that with `leasehold license answer`.",
      });
    }
    const request = { now, seconds: valid_for_seconds, delivery: "extension", heldUntil: Infinity } as const;
    const { machine, lease } = grantLease(withStatus(before, "ACTIVE", now), license, request);
    // The machine keeps its present lease as well as this one.
    await saveMachine(context, before, {
      ...machine,
      lease_until: Math.max(machine.lease_until, before.lease_until),
      holdings: storedHoldings(machine, afterFile(holdingsOf(before, license), [], [statementOf(lease)])),
    });
    const valid_until = isoUntil(lease.not_after * SECOND);
    const message = `An emergency lease until ${valid_until} was made by ${context.actor.name}.`;
    await recordHistory(context, machine, license, {
      event: "extended",
      message,
      reach: "audit",
      details: { valid_until },
    });
    const file = formatSignedFile(signEnvelope(lease, context.installation.keys.signer));
    return {
      machine_id: id,
      license_id: license.id,
      license_key: license.license_key,
      customer: license.customer,
      label: machine.label,
      status: machine.status,
      valid_until,
      file,
    };
  },
  audit: "by run",
});

interface MachineChange {
  summary: string;
  event: string;
  /** The start of the history's sentence, which goes on with "by" and the actor. */
  done: string;
  apply(machine: Machine, now: number): Machine;
}

function machineChange({ summary, event, done, apply }: MachineChange) {
  return writeOperation({
    summary,
    scopes: ["machines:write"],
    input: z.strictObject({ id, reason }),
    output: machineView,
    async run(context, { id, reason }) {
      const { machine, license } = await lockKnownMachine(context, id);
      const after = apply(machine, context.clock.now());
      if (after !== machine) {
        await saveMachine(context, machine, after);
        await deleteRefusal(context, license.id, id);
        const message = `${done} by ${context.actor.name}${reason ? `: ${reason}` : "."}`;
        await recordHistory(context, after, license, { event, message, reach: "audit", details: { reason } });
      }
      return describeOne(context, after, id);
    },
    audit: "by run",
  });
}

export const releaseMachine = machineChange({
  summary: "Free a machine's seat at once",
  event: "released",
  done: "Its seat was released",
  apply: (machine, now) =>
    machine.status === "DECOMMISSIONED" ? machine : withStatus(machine, "RELEASED", now),
});

export const decommissionMachine = machineChange({
  summary: "Order a machine to delete its licence state. Its seat is freed when it acknowledges",
  event: "decommission_ordered",
  done: "Its decommissioning was ordered",
  apply: (machine, now) =>
    withStatus(machine, holdsSeat(machine) ? "DECOMMISSION_PENDING" : "DECOMMISSIONED", now),
});

export const unflagMachine = machineChange({
  summary: "Clear a machine's copy flag, and let a refused copy back in",
  event: "unflagged",
  done: "Its copy flag was cleared",
  apply: (machine) => ({ ...machine, copied_at: null, tokens: "{}" }),
});
