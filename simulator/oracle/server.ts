/**
 * What the server should know, and so how it must answer. It judges each reply's yes or no, and then says what the
 * reply should mean. The terms and ends in that meaning are the vendor's own, and are not read from the reply.
 */
import type { Lease, Message, Statement } from "./holdings.ts";
import { DAY, type License, packageEnds } from "./license.ts";
import { keyNamedBy, type Reply, type Request, signerOf } from "./wire.ts";

const FORGOTTEN_AFTER = 90 * DAY;
const FINAL_STOPS = ["REVOKED", "MACHINE_RELEASED", "NO_SEATS"];
const OTHER_STOPS = ["SUSPENDED", "EXPIRED"];

interface LicenseRecord {
  license: License;
  changedAt: number;
  /** When each earlier key was replaced. */
  oldKeys: Record<string, number>;
  /** By computer. */
  trialStarts: Record<string, number>;
  /** By machine id. */
  seats: Record<string, Seat>;
  /** Whether a machine was readmitted after a restore, or imported. A lapsed seat may then outlive the last free one. */
  overfull?: boolean;
}

interface Seat {
  computer: string;
  takenAt: number;
  /** A floating seat lapses at this time. The server may free it at any time after that. */
  until: number;
  /** `moved`: the machine activated another licence. `replaced`: a new installation took the seat. */
  left?: { how: "released" | "deactivated" | "moved" | "replaced"; at: number } | undefined;
  /** A computer with two earlier installations gets neither seat, but the server may have freed the lapsed one. */
  mayBeReplaced?: boolean;
  spent: number;
}

/** What orders a machine's requests. */
interface MachineRecord {
  licenseId: string;
  /** When it last got a lease, or its seat last changed. */
  touchedAt: number;
  /** Its newest request that asked for a change or made one. */
  lastChange: Request;
  /** When the newest request was made that may have done so, by taking back a lapsed seat. */
  mayHaveChangedAt: number;
  /** The longest that such a request was on its way. The server cannot date a later one more exactly. */
  transit: number;
  /** Whether any such request was made with a wrong clock. */
  skewed: boolean;
}

/** Everything that a backup holds. */
export interface Records {
  licenses: Record<string, LicenseRecord>;
  machines: Record<string, MachineRecord>;
}

export interface AnswerOptions {
  validFor?: number | undefined;
  acceptOutdated?: boolean;
  /** The least offline budget that the request reports. */
  spent?: number;
}

/** What the server must do with a request, and why. Undefined where the manual allows both. */
type Duty = { grant: boolean; because: string } | undefined;

const grant = (because: string): Duty => ({ grant: true, because });
const refuse = (because: string): Duty => ({ grant: false, because });

export class ServerOracle {
  records: Records = { licenses: {}, machines: {} };
  /** The signing keys that the vendor has retired. */
  retired: string[] = [];
  /** The computers that may have been flagged as copies. Their hardware then proves nothing. */
  readonly mayLookCopied = new Set<string>();
  /** By machine id: the latest end of any file lease that the vendor has made. A restore does not undo those. */
  readonly #filesEnd = new Map<string, number>();
  readonly #report: (computer: string, violation: string) => void;

  constructor(report: (computer: string, violation: string) => void) {
    this.#report = report;
  }

  licenseChanged(license: License, changedAt: number): void {
    const record = this.records.licenses[license.id] ?? { license, oldKeys: {}, trialStarts: {}, seats: {} };
    if (record.license.key !== license.key) record.oldKeys[record.license.key] = changedAt;
    this.records.licenses[license.id] = { ...record, license, changedAt };
  }

  /** A machine from another server gets a seat whether or not one is free, as if it had just called. */
  imported(id: string, request: Request, now: number): void {
    const record = this.records.licenses[id];
    record.overfull = true;
    this.#seat(record, request, now);
  }

  released(machineId: string, now: number): void {
    const { seat, machine } = this.#find(machineId);
    if (!seat || !machine) return;
    seat.left = { how: "released", at: now };
    machine.touchedAt = now;
  }

  /** A lapsed seat is a floating one that the server may or may not have freed. */
  seatOf(machineId: string, now: number): "held" | "lapsed" | "none" {
    const { seat } = this.#find(machineId);
    if (!seat || seat.left) return "none";
    return now < seat.until ? "held" : "lapsed";
  }

  /** The licence of the machine's seat, if it is in force for that machine. */
  licenseInForce(machineId: string, now: number): License | undefined {
    const { record, seat } = this.#find(machineId);
    return record && seat && statusOf(record, seat.computer, now) === "ACTIVE" ? record.license : undefined;
  }

  /** The keys of a licence with which a new machine must get no seat. */
  keysWithoutSeats(id: string, now: number): string[] {
    const record = this.records.licenses[id];
    if (!record) return [];
    return [
      ...Object.keys(record.oldKeys),
      ...(hasFreeSeat(record, "", now) || isInDoubt(record, now) ? [] : [record.license.key]),
    ];
  }

  hardwareFile(id: string, signer: string): Lease {
    const record = this.records.licenses[id];
    const holder = { key: record.license.key, computer: "" };
    return leaseOf(record, holder, "hardware", record.changedAt, Infinity, signer);
  }

  /** Judges the outcome of `machine extend`. `file` is undefined if the server refused. */
  extended(machineId: string, validFor: number, file: string | undefined, now: number): Lease | undefined {
    const { record, seat, machine } = this.#find(machineId);
    if (!record || !seat || !machine) return undefined;
    const hasSeat = !seat.left && (now < seat.until || hasFreeSeat(record, machineId, now));
    const isDue = hasSeat && statusOf(record, seat.computer, now) === "ACTIVE";
    const isOversold = !seat.left && !hasSeat && (record.overfull || isInDoubt(record, now));
    // A floating machine is forgotten after a long silence, and must then send a request.
    const mayBeForgotten = file === undefined && now >= seat.until + FORGOTTEN_AFTER;
    if (isDue !== (file !== undefined) && !isOversold && !mayBeForgotten)
      this.#report(seat.computer, isDue ? "an extension was refused" : "an extension was made for no seat");
    if (file === undefined) return undefined;
    const key = keyNamedBy(file, [record.license.key, ...Object.keys(record.oldKeys)]) ?? "";
    const lease = leaseOf(
      record,
      { key, computer: seat.computer },
      "extension",
      now,
      validFor,
      signerOf(file),
    );
    this.#leased(record, machineId, lease);
    return lease;
  }

  /** Judges a reply, and records its effect. Returns undefined if the reply should change nothing on the machine. */
  answered(request: Request, reply: Reply, now: number, options: AnswerOptions = {}): Message | undefined {
    const { key, computer, machineId, action } = request;
    const record = Object.values(this.records.licenses).find(
      ({ license, oldKeys }) => license.key === key || key in oldKeys,
    );
    if (!record) {
      if (!reply.refused) this.#report(computer, `an unknown key was answered ${reply.outcome}`);
      return undefined;
    }
    if (action === "deactivate") return this.#deactivated(record, request, reply, now, options);

    const status = statusOf(record, computer, now);
    const duty = this.#duty(record, request, reply, now, options);
    if (duty && duty.grant !== (reply.outcome === "ACTIVE")) {
      this.#report(computer, `the server answered ${reply.outcome}, although ${duty.because}`);
    } else if (!reply.refused && reply.outcome !== status) {
      this.#report(computer, `the server answered ${reply.outcome} for a licence that is ${status}`);
    }
    // A machine whose own trial is over is seated, and then told so.
    const isAdmitted = !reply.refused && statusOf(record, undefined, now) === "ACTIVE";
    if (isAdmitted) this.#seat(record, request, now);
    else if (!reply.refused && this.#seatIn(record, machineId)) this.#noteOrder(request, now, false);
    const seat = this.#seatIn(record, machineId);
    if (seat && !reply.refused) seat.spent = Math.max(seat.spent, options.spent ?? 0);

    const message = { ...reply, spent: seat?.spent ?? 0 };
    if (reply.outcome === "ACTIVE")
      return { ...message, statements: this.#leasesIn(record, request, reply, now, options) };
    const final = FINAL_STOPS.includes(reply.outcome);
    if (!final && !OTHER_STOPS.includes(reply.outcome)) return undefined;
    if (reply.refused && seat && now < seat.until && !seat.mayBeReplaced)
      this.#report(computer, `the server answered ${reply.outcome} to a machine that holds a seat`);
    return {
      ...message,
      statements: [
        {
          kind: "stop",
          licenseId: record.license.id,
          key,
          final,
          signedAt: now,
          changedAt: record.changedAt,
        },
      ],
    };
  }

  #duty(record: LicenseRecord, request: Request, reply: Reply, now: number, options: AnswerOptions): Duty {
    const { machineId, computer, lease, key } = request;
    const machine = this.records.machines[machineId];
    const past = record.seats[machineId];
    const seat = this.#seatIn(record, machineId);
    if (statusOf(record, computer, now) !== "ACTIVE") return refuse("the licence is not in force");
    // A restored server knows less than the machine, which must ignore whatever it says.
    if (lease && lease.changedAt > record.changedAt) return undefined;
    if (seat?.mayBeReplaced) return undefined;
    if (seat && now < seat.until) return grant("the machine holds a seat");
    // The agent follows this with an activation, which is judged in its turn.
    if (reply.outcome === "UNKNOWN_MACHINE" && request.action === "heartbeat" && !request.byFile)
      return undefined;

    const isFree = hasFreeSeat(record, machineId, now);
    const isOldKey = key !== record.license.key;
    const earlier = earlierInstallations(record, request, machine);
    const replaced = onlyLiveSeat(earlier, now);
    const replacedAt = past?.left?.how === "replaced" ? past.left.at : 0;
    if (lease && lease.issuedAt > Math.max(machine?.touchedAt ?? 0, replacedAt)) {
      // The request may be from an installation that is gone.
      if (request.byFile && earlier.some(({ takenAt }) => request.stamp < takenAt)) return undefined;
      const isFloating = record.license.reclaimAfter !== undefined;
      const isCurrent = now < lease.endsAt + (isFloating ? 0 : FORGOTTEN_AFTER);
      const isProof = !isFloating && !this.retired.includes(lease.signer);
      if (isProof && (isCurrent || isFree)) return grant("its lease shows a seat that a restore has lost");
      if (!isCurrent && !isFree && !seat && !replaced && !isInDoubt(record, now))
        return refuse("all seats are taken");
      return isFree && !isOldKey && !past?.left && !request.byFile ? grant("a seat is free") : undefined;
    }

    const age = options.acceptOutdated ? "current" : this.#ageOf(request, now);
    if (age === "outdated" && !seat)
      return refuse("the request is older than the machine's last change of seat");
    if (past?.left && past.left.how !== "moved" && past.left.how !== "replaced" && !request.manual)
      return refuse("the machine was released");
    if (!isFree && (isInDoubt(record, now) || (replaced && !this.#isProven(computer, earlier))))
      return undefined;
    if (!isFree && !replaced)
      return (seat || earlier.length > 0) && record.overfull ? undefined : refuse("all seats are taken");
    // An earlier installation may have its seat back under the key that it had.
    if (isOldKey && past?.left?.how === "replaced") return undefined;
    if (isOldKey && !seat) return refuse("the key was replaced");
    if (isOldKey && seat && (seat.until <= record.oldKeys[key] || now >= seat.until + FORGOTTEN_AFTER))
      return undefined;
    if (request.byFile && !options.acceptOutdated && earlier.length > 0) {
      if (replaced && request.stamp < replaced.takenAt - 1000)
        return refuse("the request is older than the installation whose seat it would take");
      if (earlier.some(({ takenAt }) => request.stamp < takenAt)) return undefined;
    }
    // A later installation on this computer may have been given the lapsed seat.
    const mayBeReplaced =
      seat &&
      Object.values(record.seats).some(
        (other) => other.computer === computer && other.takenAt > seat.takenAt,
      );
    if (age !== "current" || mayBeReplaced) return undefined;
    return grant(replaced ? "the computer's earlier installation has a seat" : "a seat is free");
  }

  /**
   * Whether a request is older than its machine's last change of seat. The server has only the machine's word for
   * when it was made, so a wrong clock can leave that `unknown`.
   */
  #ageOf(request: Request, now: number): "current" | "outdated" | "unknown" {
    const { machine, seat } = this.#find(request.machineId);
    if (!request.byFile || !machine || !seat) return "current";
    const { lastChange: last } = machine;
    const isSkewed = request.skewed || machine.skewed;
    // A floating machine is forgotten after a long silence.
    if (!seat.left && now >= seat.until + FORGOTTEN_AFTER) return "unknown";
    if (request.madeAt < last.madeAt)
      return isSkewed && request.stateLosses !== last.stateLosses ? "unknown" : "outdated";
    if (isSkewed) return "unknown";
    if (seat.left && request.madeAt < seat.left.at + 2000 && seat.left.how !== "deactivated") {
      const slack = seat.left.how === "replaced" ? 0 : machine.transit;
      return request.nonce === last.nonce || request.madeAt + slack + 2000 < seat.left.at
        ? "outdated"
        : "unknown";
    }
    return request.madeAt < machine.mayHaveChangedAt ? "unknown" : "current";
  }

  #deactivated(
    record: LicenseRecord,
    request: Request,
    reply: Reply,
    now: number,
    options: AnswerOptions,
  ): undefined {
    const { machineId, computer } = request;
    const machine = this.records.machines[machineId];
    if (machine?.licenseId !== record.license.id) return undefined;
    const seat = this.#seatIn(record, machineId);
    const age = options.acceptOutdated ? "current" : this.#ageOf(request, now);
    if (seat && !seat.mayBeReplaced && age === "outdated" && !reply.refused)
      this.#report(computer, "an old file freed a live seat");
    if (age === "current" && reply.refused)
      this.#report(computer, `a new deactivation was answered ${reply.outcome}`);
    if (reply.refused) return undefined;
    if (seat) {
      seat.left = { how: "deactivated", at: now };
      machine.touchedAt = now;
    }
    this.#noteOrder(request, now, seat !== undefined);
    return undefined;
  }

  #seat(record: LicenseRecord, request: Request, now: number): void {
    const { machineId, computer } = request;
    const { machine, seat: former } = this.#find(machineId);
    const held = this.#seatIn(record, machineId);
    record.trialStarts[computer] ??= now;
    if ((request.lease?.issuedAt ?? 0) > (machine?.touchedAt ?? 0)) record.overfull = true;
    if (held) {
      this.#noteOrder(request, now, false, now >= held.until);
      return;
    }
    if (former && !former.left) former.left = { how: "moved", at: now };
    const earlier = earlierInstallations(record, request, machine);
    const replaced = onlyLiveSeat(earlier, now);
    const isCertain =
      this.#isProven(computer, earlier) || (!record.overfull && !hasFreeSeat(record, machineId, now));
    if (replaced && isCertain) replaced.left = { how: "replaced", at: now };
    else if (replaced) replaced.mayBeReplaced = true;
    // If one of several earlier seats is gone already, the server sees only the other.
    else if (earlier.some(({ mayBeReplaced }) => mayBeReplaced))
      for (const each of earlier) each.mayBeReplaced = true;
    const spent = Math.max(record.seats[machineId]?.spent ?? 0, replaced?.spent ?? 0);
    const until = now + (record.license.reclaimAfter ?? Infinity);
    record.seats[machineId] = { computer, takenAt: now, until, spent };
    const first = { lastChange: request, mayHaveChangedAt: 0, transit: 0, skewed: false };
    this.records.machines[machineId] = { ...first, ...machine, licenseId: record.license.id, touchedAt: now };
    this.#noteOrder(request, now, true);
  }

  /** Whether the server must take a new installation for the successor of an earlier one. */
  #isProven(computer: string, earlier: Seat[]): boolean {
    return earlier.length === 1 && !this.mayLookCopied.has(computer);
  }

  #noteOrder(request: Request, now: number, moved: boolean, mayHaveMoved = false): void {
    const machine = this.records.machines[request.machineId];
    const isChange = moved || request.action !== "heartbeat";
    if (!isChange && !mayHaveMoved) return;
    const isNewest = request.madeAt > Math.max(machine.lastChange.madeAt, machine.mayHaveChangedAt);
    machine.transit = Math.max(isChange && isNewest ? 0 : machine.transit, now - request.madeAt);
    machine.skewed = request.skewed || (machine.skewed && request.byFile) || (machine.skewed && !isChange);
    machine.mayHaveChangedAt = Math.max(machine.mayHaveChangedAt, request.madeAt);
    if (moved || (isChange && request.madeAt > machine.lastChange.madeAt)) machine.lastChange = request;
  }

  #leasesIn(
    record: LicenseRecord,
    request: Request,
    reply: Reply,
    now: number,
    { validFor = Infinity }: AnswerOptions,
  ): Message["statements"] {
    const { budget, grace, reclaimAfter = Infinity, fingerprint, id } = record.license;
    const lease = request.byFile
      ? leaseOf(record, request, "answer", now, validFor, reply.signer)
      : leaseOf(
          record,
          request,
          "heartbeat",
          now,
          Math.min(budget ? Infinity : grace, reclaimAfter),
          reply.signer,
        );
    const others: Statement[] = fingerprint ? [this.hardwareFile(id, reply.signer)] : [];
    if (reply.fileLease) {
      const { endsAt, isExtension } = reply.fileLease;
      if (endsAt > (this.#filesEnd.get(request.machineId) ?? 0))
        this.#report(request.computer, "a file lease was signed again with a later end");
      others.push({ ...lease, kind: isExtension ? "extension" : "answer", endsAt });
    }
    this.#leased(record, request.machineId, lease);
    return [lease, ...others];
  }

  #leased(record: LicenseRecord, machineId: string, { kind, signedAt, endsAt }: Lease): void {
    const seat = record.seats[machineId];
    const { reclaimAfter = Infinity } = record.license;
    seat.until = Math.max(seat.until, signedAt + reclaimAfter, endsAt);
    this.records.machines[machineId].touchedAt = signedAt;
    if (kind !== "heartbeat")
      this.#filesEnd.set(machineId, Math.max(this.#filesEnd.get(machineId) ?? 0, endsAt));
  }

  #seatIn({ seats }: LicenseRecord, machineId: string): Seat | undefined {
    return seats[machineId]?.left ? undefined : seats[machineId];
  }

  #find(machineId: string) {
    const machine = this.records.machines[machineId];
    const record: LicenseRecord | undefined = this.records.licenses[machine?.licenseId];
    const seat: Seat | undefined = record?.seats[machineId];
    return { machine, record, seat };
  }
}

/** Without a computer, the status leaves out the end of a trial. */
function statusOf(
  { license, trialStarts }: LicenseRecord,
  computer: string | undefined,
  now: number,
): string {
  if (license.status !== "active") return license.status.toUpperCase();
  const ends = packageEnds(license, computer === undefined ? Infinity : (trialStarts[computer] ?? now));
  return now < Math.max(...Object.values(ends)) ? "ACTIVE" : "EXPIRED";
}

function onlyLiveSeat(seats: Seat[], now: number): Seat | undefined {
  const live = seats.filter(({ until }) => now < until);
  return live.length === 1 ? live[0] : undefined;
}

/** Whether the answer for this licence may depend on a seat that the oracle cannot account for. */
function isInDoubt({ seats }: LicenseRecord, now: number): boolean {
  return Object.values(seats).some(({ mayBeReplaced, left, until }) => mayBeReplaced && !left && now < until);
}

function hasFreeSeat({ seats, license }: LicenseRecord, machineId: string, now: number): boolean {
  const taken = Object.entries(seats).filter(
    ([id, { left, until }]) => id !== machineId && !left && now < until,
  );
  return taken.length < license.seats;
}

/** The seats that a person's activation under a new id may take over, because they are the same computer's. */
function earlierInstallations(
  record: LicenseRecord,
  request: Request,
  machine: MachineRecord | undefined,
): Seat[] {
  const isAsked = request.manual || record.license.fingerprint !== undefined;
  if (!isAsked || machine?.licenseId === record.license.id) return [];
  return Object.values(record.seats).filter(({ computer, left }) => computer === request.computer && !left);
}

function leaseOf(
  { license, changedAt, trialStarts }: LicenseRecord,
  { key, computer }: { key: string; computer: string },
  kind: Lease["kind"],
  signedAt: number,
  validFor: number,
  signer: string,
): Lease {
  const ends = packageEnds(license, trialStarts[computer]);
  const endsAt = Math.min(Math.floor(signedAt / 1000) * 1000 + validFor, Math.max(...Object.values(ends)));
  return {
    kind,
    licenseId: license.id,
    key,
    signedAt,
    changedAt,
    endsAt,
    signer,
    license,
    packageEnds: ends,
  };
}
