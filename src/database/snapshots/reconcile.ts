/** Decides how to combine a local snapshot with the server's version. Nothing here does I/O. */
import { covers, merged, newId, type Revision, type Snapshot } from "../../protocol/snapshots.ts";

export interface Local extends Snapshot {
  /**
   * - `clean`: the same as on the server.
   * - `edited`: changed locally, and waiting to be pushed.
   * - `offered`: not changed, but waiting to be pushed because a server restored from a backup may lack it.
   * - `doubted`: not changed, and will be deleted unless the running full pull returns it.
   */
  state: "clean" | "edited" | "offered" | "doubted";
  /** The id of the last edit that was pushed. It identifies our own edit if the server's reply was lost. */
  sent: string | null;
}

function adopted(remote: Snapshot): Local {
  const { key, value, revision } = remote;
  return { key, value, revision, edit: null, sent: null, state: "clean" };
}

export function reconcile(local: Local | undefined, remote: Snapshot): Local | "conflict" {
  if (!local) return adopted(remote);
  if (local.state === "edited") return reconcileEdit(local, remote);
  if (covers(remote.revision, local.revision)) return adopted(remote);
  if (covers(local.revision, remote.revision)) return local;
  return local.state === "offered" ? diverged(local, remote) : adopted(remote);
}

function reconcileEdit(local: Local, remote: Snapshot): Local | "conflict" {
  if (remote.edit !== null && remote.edit === local.sent)
    return acknowledged(local, local.sent, remote.revision);
  if (covers(local.revision, remote.revision)) return local;
  // There is no conflict if this device created the key without ever having seen the deleted snapshot.
  const recreated = remote.value === null && Object.keys(local.revision).length === 0;
  return recreated ? resolvedTo(local, remote, local.value) : diverged(local, remote);
}

function diverged(local: Local, remote: Snapshot): Local | "conflict" {
  return local.value === remote.value ? resolvedTo(local, remote, remote.value) : "conflict";
}

/** Returns the snapshot that results from choosing `value`, with a revision that follows both versions. */
export function resolvedTo(local: Local, remote: Snapshot, value: string | null): Local {
  if (value === remote.value && covers(remote.revision, local.revision)) return adopted(remote);
  const revision = merged(local.revision, remote.revision);
  return { key: local.key, value, revision, edit: newId(), sent: null, state: "edited" };
}

/**
 * Returns the snapshot after the server has stored `edit`. It may have been edited again locally meanwhile.
 */
export function acknowledged(local: Local, edit: string | null, revision: Revision): Local {
  const latest = covers(local.revision, revision) ? local.revision : revision;
  if (local.edit === edit) return adopted({ ...local, revision: latest });
  return { ...local, revision: latest };
}
